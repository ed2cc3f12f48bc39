"""Sends a D1 shard's projections back to D1, so that a Cloudflare Worker can search them there.

The index file keeps the state. `unpublished` is the queue of entities to send, `published` has a
row for each entity type, and `publication` has the token. `sql/migrations/0003_publishing.sql`
describes their columns.
"""
