"""Keeps each row of `search_projections` short enough for an export of D1 to be imported again.

An export has one INSERT for each row, and D1 refuses a statement of more than 100,000 bytes. A row
contains its text twice, as written and folded, so the folded copy of a long text gets its own row.
"""

from collections.abc import Iterable, Iterator

from ftsync.destinations.d1.unsent import EntityId
from ftsync.indexes.store import Projection
from ftsync.text.words import ITEM_BREAK

MAX_STATEMENT_BYTES = 100_000
# Room for the rest of the INSERT, the entity type, and any other columns of an adopted table.
RESERVED_BYTES = 1000
# Ends the `field` of a row that stores only a folded copy. `producers/js` uses the same suffix.
FOLDED_SUFFIX = ITEM_BREAK


def rows(entity_id: EntityId, projections: Iterable[Projection]) -> Iterator[Projection]:
    """Yield the rows that D1 stores for these projections."""
    for whole in projections:
        room = MAX_STATEMENT_BYTES - RESERVED_BYTES - _size(entity_id) - _size(whole.field)
        content, folded = _size(whole.content), _size(whole.folded)
        # Splitting cannot help a text that is too long by itself.
        if content + folded <= room or max(content, folded) > MAX_STATEMENT_BYTES:
            yield whole
        else:
            # Keep a folded prefix, so that SQL which ignores the second row still finds the start.
            yield whole._replace(folded=_start(whole.folded, room - content))
            yield whole._replace(field=whole.field + FOLDED_SUFFIX, content="")


def _size(value: str | bytes) -> int:
    """Return the value's bytes in an export, where a quote or line break takes two and a BLOB is hex."""
    if isinstance(value, bytes):
        return 2 * len(value)
    return len(value.encode()) + sum(map(value.count, "'\n\r"))


def _start(text: str, size: int) -> str:
    """Return a prefix that takes at most `size` bytes in an export."""
    start = text.encode()[: max(size, 0)].decode(errors="ignore")
    return start[: max(len(start) - max(_size(start) - size, 0), 0)]
