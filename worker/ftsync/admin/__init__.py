"""What operators run on a shard, from `apply` to `remove`: the work behind the commands.

It drives the loop in `sync`, and knows nothing of click, RQ or Redis.
"""
