"""A `sqlite3.Connection` that detects its own changes, and publishes them as events."""
