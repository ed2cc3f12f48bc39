"""The loop that keeps index files equal to their queries: intake, tracing, refresh and bulk work.

Every change comes in through `intake`. Nothing here knows of RQ or Redis.
"""
