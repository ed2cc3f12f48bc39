"""The local copy of a D1 database, and the requests that keep it current."""
