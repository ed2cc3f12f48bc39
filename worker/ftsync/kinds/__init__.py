"""The kinds of index, one to a folder. `interface.py` says what a kind provides."""
