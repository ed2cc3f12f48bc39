"""Answering searches: parsing the query, searching each shard, and merging the results."""
