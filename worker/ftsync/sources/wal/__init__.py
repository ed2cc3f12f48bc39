"""`capture = "wal"`: finding a source's changed rows by reading its pages, with no help from writers.

For each table that an index reads, the index file stores a shadow: a hash of each page and each row
(`shadow.py`). A turn learns from the WAL which pages have been written (`follower.py`,
`tracker.py`), and compares those pages with the shadow (`diff.py`). `feed.py` ties the steps
together.
"""
