"""From a SELECT to what it reads, and the way from any changed row to entity keys.

It reads a source's schema, and neither its rows nor an index file.
"""
