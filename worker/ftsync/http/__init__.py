"""The HTTP routes of `run` and `serve`."""
