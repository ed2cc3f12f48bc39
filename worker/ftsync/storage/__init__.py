"""Connections, migrations, and the sync state kept in each index file."""
