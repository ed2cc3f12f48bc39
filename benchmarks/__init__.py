"""`make bench`: ftsync beside its rivals, on the same data, pragmas and SQLite."""
