"""Finding a source's changed rows by reading its pages: the WAL, b-trees, shadows and their diff.

It knows nothing of indexes or events. `sources/wal/feed.py` puts it behind the intake seam.
"""
