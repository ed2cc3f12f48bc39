"""How a change is reported: events, the outbox table, the watch list and the Redis stream."""
