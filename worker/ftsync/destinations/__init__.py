"""Where documents are sent, one place to a folder. `interface.py` says what a destination provides."""
