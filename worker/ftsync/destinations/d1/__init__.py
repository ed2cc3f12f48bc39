"""Sending a D1 shard's projections back to D1, so that a Worker can search them there."""
