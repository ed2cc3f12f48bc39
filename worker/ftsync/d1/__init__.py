"""Shards on Cloudflare D1: a local replica for the engine to read, and projections published back."""
