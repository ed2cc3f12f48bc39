"""The `ftsync` command's options and output. The work is done in `admin` and the packages below it.

Each command imports what it needs when it runs, so that `ftsync` starts fast.
"""
