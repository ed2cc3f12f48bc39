"""Where changes come from, one way to a folder. `interface.py` says what a source provides."""
