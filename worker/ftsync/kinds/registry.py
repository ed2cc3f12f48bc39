"""The kinds of index, by their names in the config."""

from pkgutil import resolve_name

from ftsync.kinds.interface import Kind

KINDS = {
    "fts": "ftsync.kinds.fts.kind:FTS",
    "localized": "ftsync.kinds.localized.kind:LOCALIZED",
    "vector": "ftsync.kinds.vector.kind:VECTOR",
}


def kind_named(name: str) -> Kind:
    if name not in KINDS:
        raise ValueError(f'there is no kind of index called "{name}"')
    kind: Kind = resolve_name(KINDS[name])
    return kind
