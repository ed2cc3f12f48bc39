"""`ftsync init`: guesses a first config from a database's schema and a sample of its rows.

`survey` profiles each table, and `choice` picks the tables that people would search. `drafting`
builds an index for each of those tables, while `adoption` builds one to replace an existing FTS5
table. `proposal` joins the indexes into one config.
"""
