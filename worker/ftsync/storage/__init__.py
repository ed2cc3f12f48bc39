"""A shard's files: connections, locks, disk space, and one module for each table of sync state.

It knows nothing of queries or of the kinds of index.
"""
