"""Raising the limit on open files. The usual 1,024 is too few for a hundred shards."""

import resource

# A source, an index file and their WAL files, with room to spare.
PER_SHARD = 16


def allow_descriptors(wanted: int) -> int:
    """Raise the process's limit towards `wanted`, and return `wanted` or the hard limit if that is lower."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    allowed = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
    if 0 <= soft < allowed:
        resource.setrlimit(resource.RLIMIT_NOFILE, (allowed, hard))
    return allowed
