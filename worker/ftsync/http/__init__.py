"""The HTTP server of `run` and `serve`: its routes, their parameters, and who may ask."""
