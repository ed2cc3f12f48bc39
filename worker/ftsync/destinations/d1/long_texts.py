"""Keeping each row of `search_projections` short enough for an export of D1 to be imported.

An export has one INSERT for each row, and D1 refuses a statement of more than 100,000 bytes. A row
holds a text twice, so the folded copy of a long text gets a row of its own.
"""

from collections.abc import Iterable, Iterator

from ftsync.destinations.d1.unsent import EntityId
from ftsync.indexes.store import Projection
from ftsync.text.words import ITEM_BREAK

MAX_STATEMENT_BYTES = 100_000
# For the rest of the INSERT, the entity type, and any other columns of an adopted table.
RESERVED_BYTES = 1000
# It ends the `field` of a row that holds only a folded copy. `producers/js` knows it too.
FOLDED_SUFFIX = ITEM_BREAK


def rows(entity_id: EntityId, projections: Iterable[Projection]) -> Iterator[Projection]:
    """The rows that D1 holds for these projections."""
    for whole in projections:
        room = MAX_STATEMENT_BYTES - RESERVED_BYTES - _size(entity_id) - _size(whole.field)
        content, folded = _size(whole.content), _size(whole.folded)
        # A second row is no help to a text that is too long by itself.
        if content + folded <= room or max(content, folded) > MAX_STATEMENT_BYTES:
            yield whole
        else:
            # SQL that does not know of the second row still finds the start of the text.
            yield whole._replace(folded=_start(whole.folded, room - content))
            yield whole._replace(field=whole.field + FOLDED_SUFFIX, content="")


def _size(value: str | bytes) -> int:
    """Its bytes in an export, which writes a quote or a line break as two, and a BLOB in hex."""
    if isinstance(value, bytes):
        return 2 * len(value)
    return len(value.encode()) + sum(map(value.count, "'\n\r"))


def _start(text: str, size: int) -> str:
    """A prefix that takes at most `size` bytes in an export."""
    start = text.encode()[: max(size, 0)].decode(errors="ignore")
    return start[: max(len(start) - max(_size(start) - size, 0), 0)]
