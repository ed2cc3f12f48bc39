"""The SQL that ships with ftsync: its own migrations, and the examples."""
