"""Answering searches: parsing what was typed, asking each shard, and merging."""
