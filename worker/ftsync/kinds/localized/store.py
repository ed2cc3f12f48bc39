"""The settings and tables of a `localized` index.

It stores one projection for each entity, locale and field. Two FTS5 tables index the projections:
one finds words and stems, and the other finds substrings by their grams.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import ClassVar, Self

import orjson

from ftsync.errors import QueryError
from ftsync.indexes.entities import rows_by_id
from ftsync.indexes.projection import project
from ftsync.indexes.spec import IndexSpec
from ftsync.indexes.store import Projection, Record, Store, View
from ftsync.indexes.vocabulary import Vocabulary
from ftsync.kinds.localized import rowids
from ftsync.text.folding import ANALYSIS_VERSION, fold
from ftsync.text.words import indexed_words, stemmer_version, stems
from ftsync_producers.shared.errors import ConfigError
from ftsync_producers.shared.sqlite.sqltext import quote_text
from ftsync_producers.shared.state import now_ms
from ftsync_producers.shared.values import Value

GRAM = 3
# This many projections fit in memory with their grams, even if each is very long.
REINDEXED_AT_ONCE = 16

_PUNCTUATION = "".join(chr(code) for code in range(32, 127) if not chr(code).isalnum())

Place = tuple[int, str, int]
"""Entity, locale and field."""


def gram_tag(locale_id: int) -> str:
    """Return the character that begins each of a locale's grams, so that searches skip other locales."""
    return chr(0x100 + locale_id)


def _grams(folded: str, locale_id: int) -> str:
    """Return the text's grams: each character, and the three characters from each position.

    A search for two characters looks them up as the prefix of a gram.
    """
    tag, shifted = gram_tag(locale_id), zip(folded, folded[1:], [*folded[2:], ""], strict=False)
    return tag + f"\n{tag}".join({*folded, *map("".join, shifted)})


class LocalizedSpec(IndexSpec, frozen=True):
    fallback: str = "any"

    query_time: ClassVar[tuple[str, ...]] = (*IndexSpec.query_time, "fallback")
    default_match: ClassVar[str] = "contains"
    has_projections: ClassVar[bool] = True

    def check(self) -> None:
        super().check()
        if self.fallback not in ("any", "missing"):
            raise ConfigError('fallback: write "any" or "missing".')

    def weighted_columns(self, searched: list[str]) -> list[str]:
        if len(searched) > rowids.MAX_FIELDS:
            raise QueryError(f"a localized index can search at most {rowids.MAX_FIELDS} columns.")
        return searched

    def analysis(self) -> str:
        return f"{ANALYSIS_VERSION} snowball {stemmer_version()}"


class LocalizedStore(Store):
    """A record is a sorted list of (locale, field, text), one for each of an entity's projections."""

    indexes_order = True

    def _configure(self, prefix: str) -> None:
        self.table = f"{prefix}_projections"
        self.locales = f"{prefix}_locales"
        self.grams = f"{prefix}_grams"
        self.words = f"{prefix}_words"
        self.vocabulary = Vocabulary(self._db, prefix) if self._definition.vocabulary else None

    def create(self) -> None:
        gram_tokenizer = quote_text(f"ascii tokenchars {quote_text(_PUNCTUATION)}")
        for statement in (
            f"""CREATE TABLE {self.locales} (
                    id INTEGER PRIMARY KEY CHECK (id < {1 << rowids.LOCALE_BITS}),
                    tag TEXT NOT NULL UNIQUE,
                    entities INTEGER NOT NULL DEFAULT 0)""",
            # FTS5 must be told exactly which tokens to delete, so the analysed text is stored too.
            f"""CREATE TABLE {self.table} (
                    id INTEGER PRIMARY KEY, folded TEXT NOT NULL, locale TEXT NOT NULL,
                    updated_at INTEGER NOT NULL, content TEXT NOT NULL,
                    words TEXT NOT NULL, stems TEXT NOT NULL)""",
            f"""CREATE VIRTUAL TABLE {self.grams} USING fts5(
                    grams, content = '', detail = none, columnsize = 0, tokenize = {gram_tokenizer})""",
            f"""CREATE VIRTUAL TABLE {self.words} USING fts5(
                    words, stems, content = {self.table}, content_rowid = id, tokenize = ascii)""",
        ):
            self._db.execute(statement)
        if self.vocabulary:
            self.vocabulary.create()

    @classmethod
    def views(cls, stores: Sequence[Self]) -> Iterable[View]:
        # SQLite may give all of a UNION the type of its first branch, and so turn '007' into 7.
        typed = all(store.entities.has_integer_index() for store in stores)
        select = " UNION ALL ".join(store._view_sql(typed) for store in stores)
        columns = "entity_type, entity_id, locale, field, content, updated_at"
        nothing = "SELECT NULL, NULL, NULL, NULL, NULL, NULL WHERE 0"
        return [View("search_projections", columns, select or nothing)]

    def _view_sql(self, typed: bool) -> str:
        fields = enumerate(self._definition.searched)
        names = " ".join(f"WHEN {n} THEN {quote_text(name)}" for n, name in fields)
        # Without NOT INDEXED, SQLite builds an automatic index on `locale`, and then reads all of a
        # locale's projections for each entity.
        return (
            f"SELECT {quote_text(self._definition.name)}, {self.entities.entity_id_sql(typed)}, p.locale, "
            f"CASE p.id & {rowids.MAX_FIELDS - 1} {names} END, p.content, p.updated_at "
            f"FROM {self.entities.table} e CROSS JOIN {self.table} p NOT INDEXED "
            f"ON {rowids.owned_by('e.id')}"
        )

    def drop(self) -> None:
        for table in (self.words, self.grams, self.table, self.locales):
            self._db.execute(f"DROP TABLE IF EXISTS {table}")
        if self.vocabulary:
            self.vocabulary.drop()

    def prepare(self, values: Sequence[Value]) -> Record:
        default = self._definition.default_locale or "en"
        return sorted(
            (locale, field, text)
            for field, (position, name) in enumerate(self._searched.items())
            for locale, text in project(values[position], name, default).items()
        )

    def read(self, ids: Sequence[int]) -> dict[int, Record]:
        records: dict[int, list[tuple[str, int, str]]] = {number: [] for number in ids}
        for n, locale, content in self._db.execute(
            f"SELECT p.id, p.locale, p.content FROM json_each(?) j "
            f"CROSS JOIN {self.table} p ON {rowids.owned_by('j.value')}",
            (str(list(records)),),
        ):
            records[n >> rowids.ENTITY_SHIFT].append((locale, n % rowids.MAX_FIELDS, content))
        return {number: sorted(record) for number, record in records.items()}

    def write(self, records: Mapping[int, Record], old: Mapping[int, Record]) -> None:
        before, after = _by_place((n, old.get(n, ())) for n in records), _by_place(records.items())
        locale_ids = self._count_locales(before, after)

        def rowid(place: Place) -> int:
            return rowids.pack(place[0], locale_ids[place[1]], place[2])

        if self.vocabulary:
            self.vocabulary.add(after.values(), before.values())
        self._remove(sorted(rowid(place) for place in before if after.get(place) != before[place]))
        added = [(rowid(p), p[1], text) for p, text in after.items() if before.get(p) != text]
        self._add(sorted(added))

    def delete(self, ids: Sequence[int]) -> None:
        self.write(dict.fromkeys(ids, ()), self.read(ids))

    def reindex(self) -> None:
        for table in self.fts_tables():
            self._db.execute(f"INSERT INTO {table} ({table}) VALUES ('delete-all')")
        rows = self._db.execute(f"SELECT id, folded, words, stems FROM {self.table}")
        while batch := rows.fetchmany(REINDEXED_AT_ONCE):
            self._index(batch, None)
        if self.vocabulary:
            rows = self._db.execute(f"SELECT content FROM {self.table}")
            self.vocabulary.replace(text for (text,) in rows)

    def ids_sql(self) -> str:
        return f"SELECT DISTINCT id >> {rowids.ENTITY_SHIFT} FROM {self.table}"

    def fts_tables(self) -> list[str]:
        return [self.words, self.grams]

    def locale_ids(self) -> dict[str, int]:
        sql = f"SELECT json_group_object(tag, id) FROM {self.locales}"
        ids: dict[str, int] = orjson.loads(self._db.execute(sql).fetchone()[0])
        return ids

    def texts(self, ids: Sequence[int]) -> dict[int, str]:
        rows = rows_by_id(self._db, f"SELECT id, content FROM {self.table}", "id", ids)
        return {number: str(content) for number, (content,) in rows.items()}

    def locale_sizes(self) -> dict[str, int]:
        return dict(self._db.execute(f"SELECT tag, entities FROM {self.locales} ORDER BY tag"))

    def projections(self, number: int) -> list[Projection]:
        test = rowids.owned_by("?1")
        sql = f"SELECT id, locale, content, folded, updated_at FROM {self.table} p WHERE {test}"
        return [
            Projection(locale, self._definition.searched[rowid % rowids.MAX_FIELDS], *rest)
            for rowid, locale, *rest in self._db.execute(sql, (number,))
        ]

    def _count_locales(self, before: Iterable[Place], after: Iterable[Place]) -> dict[str, int]:
        """Update each locale's count of entities, adding any new locale. Return the locales' ids."""
        change = Counter(locale for _, locale in {place[:2] for place in after})
        change.subtract(locale for _, locale in {place[:2] for place in before})
        self._db.executemany(
            f"INSERT INTO {self.locales} (tag, entities) VALUES (?, ?) "
            "ON CONFLICT (tag) DO UPDATE SET entities = entities + excluded.entities",
            sorted(item for item in change.items() if item[1]),
        )
        return self.locale_ids()

    def _remove(self, ids: Sequence[int]) -> None:
        select = f"SELECT id, folded, words, stems FROM {self.table} WHERE id = ?"
        rows = [row for number in ids for row in self._db.execute(select, (number,)).fetchall()]
        self._db.executemany(f"DELETE FROM {self.table} WHERE id = ?", [row[:1] for row in rows])
        self._index(rows, "delete")

    def _add(self, projections: Sequence[tuple[int, str, str]]) -> None:
        now = now_ms()
        rows = [
            (n, fold(text), indexed_words(text), " ".join(stems(text, locale)), locale, text, now)
            for n, locale, text in projections
        ]
        self._db.executemany(
            f"INSERT INTO {self.table} (id, folded, words, stems, locale, content, updated_at) "
            "VALUES (?, ?, ?, ?, ?, ?, ?)",
            rows,
        )
        self._index([row[:4] for row in rows], None)

    def _index(self, rows: Sequence[tuple[int, str, str, str]], command: str | None) -> None:
        """Add rows to both FTS5 tables, or remove them if `command` is "delete"."""
        self._db.executemany(
            f"INSERT INTO {self.words} ({self.words}, rowid, words, stems) VALUES (?, ?, ?, ?)",
            [(command, number, words, stemmed) for number, _, words, stemmed in rows],
        )
        self._db.executemany(
            f"INSERT INTO {self.grams} ({self.grams}, rowid, grams) VALUES (?, ?, ?)",
            [(command, n, _grams(folded, rowids.locale_of(n))) for n, folded, *_ in rows],
        )


def _by_place(records: Iterable[tuple[int, Record]]) -> dict[Place, str]:
    return {(n, locale, field): text for n, record in records for locale, field, text in record}
