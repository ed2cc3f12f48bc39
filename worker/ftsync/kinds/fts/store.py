"""`kind = "fts"`: one FTS5 row for each entity."""

from collections.abc import Mapping, Sequence

from ftsync.indexes.entities import rows_by_id
from ftsync.indexes.store import Record, Store, as_text
from ftsync.indexes.vocabulary import Vocabulary
from ftsync.kinds.fts.spec import FtsSpec
from ftsync.text.identifiers import split_identifiers
from ftsync.text.words import indexed_with_stems, indexed_words
from ftsync_producers.shared.sqlite.sqltext import marks, quote, quote_text
from ftsync_producers.shared.values import Value


class FtsStore(Store):
    """The FTS5 table of an `fts` index.

    With a `tokenizer`, that table stores the text. Without one, it stores the tokens from ftsync's
    own analysis, and the table `originals` stores the text. A record is the FTS5 row, followed by
    the row of `originals` if there is one.
    """

    key_is_rowid = True

    def _configure(self, prefix: str) -> None:
        definition = self._definition
        assert isinstance(definition.spec, FtsSpec)
        self.spec = definition.spec
        self._fields = definition.fields
        self._public = quote(self.spec.public_table(definition.name))
        # MATCH does not work through a view, so `activate` renames this table to its public name.
        self.table = self._public if self._live else f"{prefix}_fts"
        self.columns = self.spec.weighted_columns(list(definition.fields))
        self.originals = None if self.spec.tokenizer else f"{prefix}_texts"
        self.vocabulary = Vocabulary(self._db, prefix) if definition.vocabulary else None
        self._replace = (
            f"REPLACE INTO {self.table} (rowid, {', '.join(map(quote, self.columns))}) "
            f"VALUES ({marks(len(self.columns) + 1)})"
        )

    def create(self) -> None:
        columns = [
            f"{quote(c)} UNINDEXED" if c in self.spec.unindexed else quote(c) for c in self.columns
        ]
        tokenizer = quote_text(self.spec.tokenizer or "ascii")
        self._db.execute(
            f"CREATE VIRTUAL TABLE {self.table} USING fts5({', '.join(columns)}, tokenize = {tokenizer})"
        )
        if self.vocabulary:
            self.vocabulary.create()
        if self.originals:
            texts = ", ".join(f"f{n}" for n in range(len(self._fields)))
            self._db.execute(f"CREATE TABLE {self.originals} (id INTEGER PRIMARY KEY, {texts})")

    def activate(self) -> None:
        if self.table != self._public:
            self._db.execute(f"ALTER TABLE {self.table} RENAME TO {self._public}")

    def drop(self) -> None:
        for table in filter(None, (self.table, self.originals)):
            self._db.execute(f"DROP TABLE IF EXISTS {table}")
        if self.vocabulary:
            self.vocabulary.drop()

    def prepare(self, values: Sequence[Value]) -> Record:
        row = ["" if value is None else value for value in values]
        if self.originals:
            language = self.spec.language
            for n in self._searched:
                text = as_text(row[n], self._fields[n])
                row[n] = indexed_with_stems(text, language) if language else indexed_words(text)
            return (*row, *values)
        if self.spec.has_trigrams:
            for n in self._searched:
                row[n] = _without_nul(row[n])
        if self.spec.identifiers or bytes in map(type, row):
            text = "\n".join(as_text(row[n], self._fields[n]) for n in self._searched)
            if self.spec.identifiers:
                row.append(split_identifiers(text))
        return tuple(row)

    def read(self, ids: Sequence[int]) -> dict[int, Record]:
        rows = rows_by_id(self._db, f"SELECT rowid, * FROM {self.table}", "rowid", ids)
        if not self.originals:
            return rows
        texts = self.texts(ids)
        return {number: row + texts.get(number, ()) for number, row in rows.items()}

    def texts(self, ids: Sequence[int]) -> dict[int, tuple[Value, ...]]:
        """Return each entity's fields as a hit shows them."""
        if self.originals:
            return rows_by_id(self._db, f"SELECT * FROM {self.originals}", "id", ids)
        columns = ", ".join(map(quote, self._fields))
        return rows_by_id(self._db, f"SELECT rowid, {columns} FROM {self.table}", "rowid", ids)

    def text_column(self, field: str) -> str:
        """Name the column that stores a field's original text, in `originals` or else in `table`."""
        return f"f{self._fields.index(field)}" if self.originals else quote(field)

    def write(self, records: Mapping[int, Record], old: Mapping[int, Record]) -> None:
        # FTS5 writes out a segment whenever rowids stop ascending. So replace the rows in order,
        # and do not delete them all first.
        rows, width = sorted(records.items()), len(self.columns)
        self._db.executemany(self._replace, [(number, *record[:width]) for number, record in rows])
        if self.vocabulary:
            self.vocabulary.add(*self._changed_texts(records, old))
        if self.originals:
            sql = f"REPLACE INTO {self.originals} VALUES ({marks(width + 1)})"
            self._db.executemany(sql, [(number, *record[width:]) for number, record in rows])

    def _changed_texts(
        self, records: Mapping[int, Record], old: Mapping[int, Record]
    ) -> tuple[list[str], list[str]]:
        """Return the new texts and the old texts of the searched fields that differ."""
        positions = [n + len(self.columns) * bool(self.originals) for n in self._searched]
        new, previous = [], []
        for number, record in records.items():
            if len(before := old.get(number, ())) <= positions[-1]:
                new += [record[n] for n in positions]
                continue
            for n in positions:
                if record[n] != before[n]:
                    new.append(record[n])
                    previous.append(before[n])
        return _texts(new), _texts(previous)

    def delete(self, ids: Sequence[int]) -> None:
        rowids = [(n,) for n in sorted(ids)]
        for table in filter(None, (self.table, self.originals)):
            self._db.executemany(f"DELETE FROM {table} WHERE rowid = ?", rowids)

    def reindex(self) -> None:
        self._db.execute(f"INSERT INTO {self.table} ({self.table}) VALUES ('rebuild')")
        if self.vocabulary:
            columns = ", ".join(map(self.text_column, self._searched.values()))
            rows = self._db.execute(f"SELECT {columns} FROM {self.originals or self.table}")
            self.vocabulary.replace(text for row in rows for text in _texts(row))

    def ids_sql(self) -> str:
        return f"SELECT rowid FROM {self.table}"

    def fts_tables(self) -> list[str]:
        return [self.table]


def _without_nul(value: int | float | str | bytes) -> int | float | str | bytes:
    """Replace NULs with spaces. The trigram tokenizer stops at one or skips it, by SQLite version."""
    if isinstance(value, bytes):
        return value.replace(b"\0", b" ")
    return value.replace("\0", " ") if isinstance(value, str) else value


def _texts(values: Sequence[Value]) -> list[str]:
    return [
        v if type(v) is str else v.decode(errors="replace") if type(v) is bytes else ""
        for v in values
    ]
