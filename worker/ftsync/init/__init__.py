"""Writing a first config, as the owner of a database would.

`survey` describes each table from its names and a sample of its values, `choice` picks the content
tables, `drafting` and `adoption` make an index of each, and `proposal` puts the config together.
"""
