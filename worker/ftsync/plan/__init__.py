"""The planner: works out which entities a change to any row can affect.

It reads a source's schema, but neither the source's rows nor an index file. `planner.py` is the
entry point, and has a worked example. `reading` finds the joins in a query, and `routing` turns
those joins into SQL that leads from a changed row to entity keys.
"""
