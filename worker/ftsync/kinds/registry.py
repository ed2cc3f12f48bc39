"""The kinds of index, by their names in the config."""

from pkgutil import resolve_name

from ftsync.kinds.interface import Kind
from ftsync_producers.shared.errors import StorageError

KINDS = {
    "fts": "ftsync.kinds.fts.kind:FTS",
    "localized": "ftsync.kinds.localized.kind:LOCALIZED",
    "vector": "ftsync.kinds.vector.kind:VECTOR",
}


def kind_named(name: str) -> Kind:
    if name not in KINDS:  # the config refuses such a name, so it comes from an index file
        raise StorageError(
            f'An index was built with kind = "{name}", which this ftsync lacks. Upgrade ftsync.'
        )
    kind: Kind = resolve_name(KINDS[name])
    return kind
