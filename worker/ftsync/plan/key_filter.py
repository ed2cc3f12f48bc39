"""Restricting a relation to some keys. The user's SQL is wrapped in this, never rewritten."""

from collections.abc import Sequence

from ftsync_producers.shared.sqlite.sqltext import marks
from ftsync_producers.shared.values import Key, Value

# SQLite allows 32,766 parameters, and a composite key is bound twice.
MAX_PARAMETERS = 16_000


def key_filter(columns: Sequence[str], keys: Sequence[Key]) -> tuple[str, list[Value]]:
    """A condition that SQLite can push down to an index, also through GROUP BY and UNION ALL."""
    # Padding to a few sizes keeps the statements in the connection's cache.
    size = 1 << (len(keys) - 1).bit_length() if len(keys) <= 256 else len(keys)
    if len(columns) > 1:
        size = max(size, 2)  # against one row of VALUES, a UNION of mixed affinities loses matches
    padded = [*keys, *[keys[-1]] * (size - len(keys))]
    tests = [f"{column} IN ({marks(size)})" for column in columns]
    values = [key[position] for position in range(len(columns)) for key in padded]
    if len(columns) > 1:
        rows = ",".join([f"({marks(len(columns))})"] * size)
        tests.append(f"({', '.join(f'+{column}' for column in columns)}) IN (VALUES {rows})")
        values += [value for key in padded for value in key]
    return " AND ".join(tests), values
