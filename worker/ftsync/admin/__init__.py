"""The work behind the commands that operators run on a shard, from `apply` to `remove`.

This package drives the loop in `sync`. It does not use click, RQ or Redis.
"""
