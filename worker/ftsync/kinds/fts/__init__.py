"""`kind = "fts"`: one FTS5 row for each entity."""
