"""A `sqlite3.Connection` that sees its own changes, and hands them to `publish` as events."""
