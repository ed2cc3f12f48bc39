"""A shard on Cloudflare D1: its rows are pulled into a local replica, which the workers index."""
