"""`make bench` compares ftsync with its alternatives, on the same data, pragmas and SQLite."""
