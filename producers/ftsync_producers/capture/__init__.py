"""A `sqlite3.Connection` that writes the outbox by itself."""
