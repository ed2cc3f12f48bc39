"""Reads a SELECT to find the tables that it uses, and the equalities that join them.

Start with `lineage.py`, which defines the vocabulary, and `reader.py`, which walks the query.
"""
