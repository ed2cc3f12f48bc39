"""Builds the WHERE condition that restricts a query to some keys.

The user's SQL is never rewritten. It becomes a subquery, and this condition is applied outside it.
"""

from collections.abc import Sequence

from ftsync_producers.shared.sqlite.sqltext import marks
from ftsync_producers.shared.values import Key, Value

# SQLite allows 32,766 parameters, and a composite key is bound twice.
MAX_PARAMETERS = 16_000


def key_filter(columns: Sequence[str], keys: Sequence[Key]) -> tuple[str, list[Value]]:
    """Return a condition that matches the rows with these keys, and the values to bind.

    SQLite can push the condition down to an SQL index, even through GROUP BY and UNION ALL.
    """
    # Pad the keys to a power of two, so that the connection's statement cache can reuse the SQL.
    size = 1 << (len(keys) - 1).bit_length() if len(keys) <= 256 else len(keys)
    if len(columns) > 1:
        # Compared with a single row of VALUES, a UNION of mixed affinities loses matches.
        size = max(size, 2)
    padded = [*keys, *[keys[-1]] * (size - len(keys))]
    tests = [f"{column} IN ({marks(size)})" for column in columns]
    values = [key[position] for position in range(len(columns)) for key in padded]
    if len(columns) > 1:
        rows = ",".join([f"({marks(len(columns))})"] * size)
        tests.append(f"({', '.join(f'+{column}' for column in columns)}) IN (VALUES {rows})")
        values += [value for key in padded for value in key]
    return " AND ".join(tests), values
