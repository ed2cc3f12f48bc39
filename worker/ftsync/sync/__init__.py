"""Keeps each index equal to the results of its query.

`shard` runs the turns. In a turn, the source's feed fills an `Intake` with changes, `tracing` finds
the keys that they affect, and `refresh` recomputes those entities. `live` does that at once for
small changes, and `bulk` in slices for large ones. Nothing here knows of RQ or Redis.
"""
