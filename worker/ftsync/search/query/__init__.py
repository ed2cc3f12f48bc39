"""Parsing what a user asks for: the words of a query, and its filters."""
