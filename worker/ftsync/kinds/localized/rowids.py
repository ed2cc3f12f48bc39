"""A projection's rowid, which packs its entity, locale and field into one integer.

The entity's number is in the high bits, the locale's id in the next 15, and the field's position in
the lowest 8. A search can therefore group and filter FTS5's matches without reading any row.
"""

FIELD_BITS = 8
LOCALE_BITS = 15
ENTITY_SHIFT = FIELD_BITS + LOCALE_BITS
MAX_FIELDS = 1 << FIELD_BITS


def pack(entity: int, locale_id: int, field: int) -> int:
    return entity << ENTITY_SHIFT | locale_id << FIELD_BITS | field


def locale_of(rowid: int) -> int:
    return (rowid >> FIELD_BITS) % (1 << LOCALE_BITS)


def owned_by(entity: str) -> str:
    """Return SQL that tests whether the projection aliased `p` belongs to the entity numbered `entity`."""
    return f"p.id >= {entity} << {ENTITY_SHIFT} AND p.id < ({entity} + 1) << {ENTITY_SHIFT}"
