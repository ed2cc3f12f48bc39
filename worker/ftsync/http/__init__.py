"""The HTTP server of `run` and `serve`: its routes, their parameters, and access control."""
