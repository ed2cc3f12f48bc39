"""Low-level handling of a shard's files: connections, locks, disk space and migrations.

This package knows nothing of queries or of the kinds of index.
"""
