"""Keeping index files equal to their queries. Knows nothing of RQ or Redis."""
