"""The `ftsync` command: options and printing only, since the work belongs in `admin` and below.

Each command imports what it needs when it runs, to start fast.
"""
