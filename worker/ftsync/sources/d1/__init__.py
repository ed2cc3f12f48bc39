"""A shard on Cloudflare D1. Its rows are pulled into a local replica, which the workers index.

A `D1Session` does the work in three stages. "pull" reads the events in D1's outbox and fetches the
rows that they name. "compare" reads whole tables, for a first copy or where an event may have been
missed. "publish" sends projections back to D1, and is implemented in `destinations/d1`.
"""
