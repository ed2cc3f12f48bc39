"""Reads, writes and compares the rows of `search_projections` in D1."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from ftsync.destinations.d1 import long_texts
from ftsync.destinations.d1.unsent import EntityId, LocalEntities
from ftsync.indexes.store import Projection
from ftsync.sources.d1.client import values
from ftsync.sources.d1.client.gateway import Statement
from ftsync.sources.d1.client.tables import PROJECTION_KEY, PROJECTIONS
from ftsync.sources.d1.client.throttled import ThrottledClient
from ftsync_producers.shared.values import dump_json

PARAMETER_BYTES = 1_000_000

Drift = Literal["missing", "stale", "orphaned"]

_KEY = ", ".join(PROJECTION_KEY)
_ID = values.element("j.value", 0)
_DELETE_OTHERS = f"""
    DELETE FROM {PROJECTIONS} WHERE ({_KEY}) IN (
        SELECT {", ".join(f"p.{column}" for column in PROJECTION_KEY)}
        FROM json_each(?2) j CROSS JOIN {PROJECTIONS} p ON p.entity_type = ?1 AND p.entity_id = {_ID}
        WHERE NOT instr(j.value -> 1, json_array(p.locale, p.field)))"""
# The WHERE clause skips rows that are already right. D1 bills a read at a thousandth of a write.
_UPSERT = f"""
    INSERT INTO {PROJECTIONS} ({_KEY}, content, folded, updated_at)
    SELECT ?1, {_ID}, {", ".join(f"j.value ->> {n}" for n in range(1, 6))} FROM json_each(?2) j WHERE 1
    ON CONFLICT ({_KEY}) DO UPDATE
    SET content = excluded.content, folded = excluded.folded, updated_at = excluded.updated_at
    WHERE content COLLATE BINARY IS NOT excluded.content OR folded IS NOT excluded.folded"""


@dataclass(frozen=True)
class ProjectionPage:
    """D1's projections of the entities above `after` and up to `last`. None means no bound there."""

    after: EntityId | None
    last: EntityId | None
    entities: Mapping[EntityId, set[tuple[Any, ...]]]


@dataclass(frozen=True)
class PageDifferences:
    drift: dict[EntityId, Drift]
    checked: int
    cursor: EntityId | None
    """The next page begins after this id. None if this was the last page."""


def statements(name: str, entities: Mapping[EntityId, Sequence[Projection]]) -> Iterator[Statement]:
    """Yield statements that give the entities exactly these projections, writing only what differs."""
    wanted = [(id_, list(long_texts.rows(id_, texts))) for id_, texts in entities.items()]
    places = ([entity_id, [row[:2] for row in rows]] for entity_id, rows in wanted)
    contents = ([entity_id, *row] for entity_id, rows in wanted for row in rows)
    for sql, items in ((_DELETE_OTHERS, places), (_UPSERT, contents)):
        yield from (Statement(sql, (name, array)) for array in _arrays(items))


def _arrays(items: Iterable[object]) -> Iterator[str]:
    """Yield JSON arrays of the items, each of about `PARAMETER_BYTES` at most."""
    parts: list[bytes] = []
    size = 0
    for part in map(dump_json, items):
        if parts and size + len(part) > PARAMETER_BYTES:
            yield f"[{b','.join(parts).decode()}]"
            parts, size = [], 0
        parts.append(part)
        size += len(part) + 1
    if parts:
        yield f"[{b','.join(parts).decode()}]"


def read_page(client: ThrottledClient, name: str, after: EntityId | None) -> ProjectionPage:
    """Read the next page of an entity type's rows. A page ends only between two entities."""
    columns = values.selected(("entity_id", "locale", "field", "content", "folded"))
    bound = ">= ''" if after is None else f"> {values.element('?2', 0)}"
    params = [name] if after is None else [name, values.parameter([after])]
    size = client.bulk_size
    while True:
        sql = (
            f"SELECT {columns} FROM {PROJECTIONS} WHERE entity_type = ?1 AND entity_id {bound} "
            f"ORDER BY entity_id LIMIT {size}"
        )
        (rows,) = client.run([Statement(sql, params)], bulk=True)
        entities: dict[Any, set[tuple[Any, ...]]] = defaultdict(set)
        for entity_id, *projection in values.decoded(rows):
            entities[entity_id].add(tuple(projection))
        if len(rows) < size:
            return ProjectionPage(after, None, dict(entities))
        entities.popitem()  # the last entity's rows may continue on the next page
        if entities:
            return ProjectionPage(after, next(reversed(entities)), dict(entities))
        size *= 2


def compare(page: ProjectionPage, local: LocalEntities | None, size: int) -> PageDifferences:
    """Compare the page with the index, stopping early if the index has `size` entities in its range."""
    ids = local.page(page.after, size) if local else []
    ends = [end for end in (page.last, ids[-1] if len(ids) == size else None) if end is not None]
    cursor = min(ends, key=_in_order, default=None)
    drift: dict[EntityId, Drift] = {}
    spanned = sorted({*ids, *page.entities}, key=_in_order)
    if cursor is not None:
        spanned = [entity_id for entity_id in spanned if _in_order(entity_id) <= _in_order(cursor)]
    for entity_id in spanned:
        projections = local.projections(entity_id) if local else []
        wanted = {p[:4] for p in long_texts.rows(entity_id, projections)}
        if wanted != (in_d1 := page.entities.get(entity_id, set())):
            drift[entity_id] = "missing" if not in_d1 else "stale" if wanted else "orphaned"
    return PageDifferences(drift, len(spanned), cursor)


def _in_order(entity_id: EntityId) -> tuple[bool, bytes]:
    """Return a sort key for SQLite's order, in which text comes before BLOBs."""
    return (True, entity_id) if isinstance(entity_id, bytes) else (False, entity_id.encode())
