"""`capture = "outbox"`: writers report their changes as events."""
