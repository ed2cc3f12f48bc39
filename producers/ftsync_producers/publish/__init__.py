"""Getting events to the workers: into the outbox, on to the stream, and waiting for the result."""
