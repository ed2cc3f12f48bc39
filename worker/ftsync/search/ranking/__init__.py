"""Scoring and ordering the matches, and correcting words that an index lacks."""
