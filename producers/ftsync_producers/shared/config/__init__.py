"""Reading the part of `ftsync.toml` that writers and workers both need."""
