"""What an `apply` would cost in D1's billed rows, judged from a sample."""

from collections.abc import Mapping, Sequence
from contextlib import closing, suppress

from ftsync.config import Config
from ftsync.errors import EntityError
from ftsync.indexes.projection import project
from ftsync.sources.d1.client import values
from ftsync.sources.d1.client.gateway import D1Error, Gateway, Statement
from ftsync.sources.d1.planning import ApplyPlan
from ftsync.sources.d1.replica.replica_schema import CopiedTable
from ftsync.sources.interface import Estimate
from ftsync.sync.define import Resolved
from ftsync_producers.shared.sqlite.sqltext import quote

COUNTED_ROWS = 5000
SAMPLED_DOCUMENTS = 200


def estimate(
    config: Config,
    database: str,
    apply_plan: ApplyPlan,
    resolved: Sequence[Resolved],
    actions: Mapping[str, str],
) -> Estimate:
    """The estimate assumes that every projection of a new or changed index is written."""
    chosen = [
        (definition, plan)
        for definition, plan in resolved
        if config.d1.publish and definition.spec.has_projections
        if apply_plan.additions or actions[definition.name] not in ("keep", "update")
    ]
    with closing(Gateway(config)) as gateway:
        wanted = apply_plan.schema.tables.values() if apply_plan.copies or chosen else ()
        sizes = {table.name: _size(gateway, database, table) for table in wanted}
        counts = [_projection_counts(gateway, database, pair, sizes) for pair in chosen]
    written = sum(projections for _, projections in counts)
    # Each entity and each projection is sent as a row of JSON, which D1 counts as read.
    read = (sum(sizes.values()) if apply_plan.copies else 0) + sum(map(sum, counts))
    rate = config.d1.bulk_rows_per_second
    return Estimate(read, written, rate and (read + written) / rate)


def _size(gateway: Gateway, database: str, table: CopiedTable) -> int:
    """Counting is billed by the row, so a large table is judged by how dense its first rowids are."""
    name = quote(table.name)
    sql = f"SELECT count(*) FROM {name}"
    if table.has_rowid:
        sql = f"""
            SELECT iif(count(*) < {COUNTED_ROWS}, count(*),
                       count(*) * (1.0 * (SELECT max(_rowid_) FROM {name}) - min(n))
                                / (1.0 * max(n) - min(n)))
            FROM (SELECT _rowid_ AS n FROM {name} ORDER BY 1 LIMIT {COUNTED_ROWS})"""
    return round(float(gateway.run(database, [Statement(sql)]).rows[0][0][0]))


def _projection_counts(
    gateway: Gateway, database: str, resolved: Resolved, sizes: dict[str, int]
) -> tuple[int, int]:
    """How many entities an index has, and how many projections."""
    definition, plan = resolved
    columns = values.selected(f"q.{quote(name)}" for name in definition.searched)
    sql = f"SELECT {columns} FROM {plan.statement.relation} q LIMIT {SAMPLED_DOCUMENTS}"
    roots = {key_list.relation for key_list in plan.key_lists}
    entities = sum(size for name, size in sizes.items() if f"main.{quote(name)}" in roots)
    entities = entities or max((sizes[name] for name in plan.reads), default=SAMPLED_DOCUMENTS)
    try:
        sample, count = values.decoded(gateway.run(database, [Statement(sql)]).rows[0]), 0
    except D1Error as error:
        if not error.is_from_sqlite:
            raise
        # The query is past one of D1's limits, so assume one locale for each searched column.
        return entities, entities * len(definition.searched)
    for row in sample:
        with suppress(EntityError):
            count += sum(
                len(project(value, "", definition.default_locale or "en")) for value in row
            )
    if len(sample) < SAMPLED_DOCUMENTS:
        return len(sample), count
    return entities, round(count / len(sample) * entities)
