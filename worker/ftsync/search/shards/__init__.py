"""Asking the shards, whether this host holds them or another does."""
