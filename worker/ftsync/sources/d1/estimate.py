"""Estimates how many rows D1 would bill for an `apply`, from a sample."""

from collections.abc import Mapping, Sequence
from contextlib import suppress

from ftsync.errors import EntityError
from ftsync.indexes.projection import project
from ftsync.sources.d1.client import values
from ftsync.sources.d1.client.gateway import D1Error
from ftsync.sources.d1.client.throttled import ThrottledClient, open_client
from ftsync.sources.d1.planning import ApplyPlan
from ftsync.sources.d1.replica.replica_schema import CopiedTable
from ftsync.sources.interface import Estimate
from ftsync.sync.define import Resolved
from ftsync_producers.shared.sqlite.sqltext import quote

COUNTED_ROWS = 5000
SAMPLED_DOCUMENTS = 200


def estimate(plan: ApplyPlan, resolved: Sequence[Resolved], actions: Mapping[str, str]) -> Estimate:
    """Estimate the cost, assuming that every projection of a new or changed index is written."""
    config = plan.config
    chosen = [
        (definition, query_plan)
        for definition, query_plan in resolved
        if config.d1.publish and definition.spec.has_projections
        if plan.additions or actions[definition.name] not in ("keep", "update")
    ]
    with open_client(config, plan.shard) as client:
        tables = plan.schema.tables.values() if plan.copies or chosen else ()
        sizes = {table.name: _size(client, table) for table in tables}
        counts = [_counts(client, pair, sizes) for pair in chosen]
    written = sum(projections for _, projections in counts)
    # Each entity and each projection is sent as a row of JSON, which D1 counts as read.
    read = (sum(sizes.values()) if plan.copies else 0) + sum(map(sum, counts))
    rate = config.d1.bulk_rows_per_second
    return Estimate(read, written, rate and (read + written) / rate)


def _size(client: ThrottledClient, table: CopiedTable) -> int:
    """Estimate the table's row count.

    D1 bills each row that is counted, so a large table is judged by the density of its first
    rowids.
    """
    name = quote(table.name)
    sql = f"SELECT count(*) FROM {name}"
    if table.has_rowid:
        sql = f"""
            SELECT iif(count(*) < {COUNTED_ROWS}, count(*),
                       count(*) * (1.0 * (SELECT max(_rowid_) FROM {name}) - min(n))
                                / (1.0 * max(n) - min(n)))
            FROM (SELECT _rowid_ AS n FROM {name} ORDER BY 1 LIMIT {COUNTED_ROWS})"""
    return round(float(client.query(sql)[0][0]))


def _counts(client: ThrottledClient, resolved: Resolved, sizes: dict[str, int]) -> tuple[int, int]:
    """Estimate how many entities and how many projections an index has."""
    definition, plan = resolved
    columns = values.selected_columns(definition.searched)
    sql = f"SELECT {columns} FROM {plan.statement.relation} t LIMIT {SAMPLED_DOCUMENTS}"
    roots = {key_list.relation for key_list in plan.key_lists}
    entities = sum(size for name, size in sizes.items() if f"main.{quote(name)}" in roots)
    entities = entities or max((sizes[name] for name in plan.reads), default=SAMPLED_DOCUMENTS)
    try:
        sample, count = values.decoded(client.query(sql)), 0
    except D1Error as error:
        if not error.is_from_sqlite:
            raise
        # The query exceeds one of D1's limits, so assume one locale for each searched column.
        return entities, entities * len(definition.searched)
    locale = definition.default_locale or "en"
    for row in sample:
        with suppress(EntityError):
            count += sum(len(project(value, "", locale)) for value in row)
    if len(sample) < SAMPLED_DOCUMENTS:
        return len(sample), count
    return entities, round(count / len(sample) * entities)
