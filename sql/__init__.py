"""SQL that ships as files: `migrations` for ftsync's own index files, and the `examples`."""
