"""Counting the values of columns over all the matches."""
