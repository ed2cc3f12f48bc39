"""Every word that an index has held, as it was spelled. `best` corrects and respells words from it.

An edit takes nothing out, which keeps it cheap. So a word here is only a candidate, to be checked
against the rows that a search may see.
"""

import re
import sqlite3
import unicodedata
from collections.abc import Iterable
from functools import cache, cached_property
from typing import TYPE_CHECKING, Any

import orjson

from ftsync.text.folding import fold
from ftsync.text.words import is_unspaced

if TYPE_CHECKING:
    from ftsync.text.seen_words import SeenWords

MAX_WORD = 32
# A writer remembers this many pieces of text that it has already seen.
MAX_REMEMBERED = 100_000
# The bytes of a batch from which a sieve is quicker than a set.
SIEVED_FROM = 20_000
# The characters of text that are held in memory while the whole vocabulary is replaced.
REPLACED_AT_ONCE = 1_000_000

_JOINERS = "-.'’‘ʼ/:&+_·‐‑–"
_NO_JOINERS = dict.fromkeys(map(ord, _JOINERS))
_ASCII_WORD = re.compile(r"(?<![a-z0-9])[a-z]{2,}(?![a-z0-9])")
_ASCII_COMPOUND = re.compile(r"(?<![a-z0-9])[a-z0-9]++(?:[-.'/:&+_][a-z0-9]++)+")


@cache
def _patterns() -> tuple[Any, Any]:
    import regex

    part = r"[\p{L}\p{M}\p{N}]"
    return (
        regex.compile(rf"(?<!{part})\p{{L}}[\p{{L}}\p{{M}}]++(?!{part})"),
        regex.compile(rf"(?<!{part}){part}++(?:[{regex.escape(_JOINERS)}]{part}++)+"),
    )


def spellings_in(text: str) -> set[str]:
    """In lower case: its words of letters alone, and whatever punctuation joins, such as `kx-204`."""
    lowered = unicodedata.normalize("NFC", text).lower()
    word, compound = (_ASCII_WORD, _ASCII_COMPOUND) if lowered.isascii() else _patterns()
    return {*word.findall(lowered), *compound.findall(lowered)}


def bare(spelling: str) -> str:
    """What all the ways of spelling a word have in common."""
    is_plain = spelling.isascii() and spelling.isalnum()
    return spelling.lower() if is_plain else fold(spelling.translate(_NO_JOINERS))


class Vocabulary:
    def __init__(self, db: sqlite3.Connection, prefix: str) -> None:
        self._db = db
        self._table = f"{prefix}_vocabulary"
        # A rollback would make what it has seen wrong, but a worker drops its generations with one.
        self._seen: set[bytes] = set()

    @cached_property
    def _sieve(self) -> "SeenWords":
        # Imported late because it loads NumPy, which a live edit does not need.
        from ftsync.text.seen_words import SeenWords

        return SeenWords()

    def create(self) -> None:
        self._db.execute(
            f"""CREATE TABLE {self._table} (
                    length INTEGER NOT NULL, bare TEXT NOT NULL, spelling TEXT NOT NULL,
                    PRIMARY KEY (length, bare, spelling)) WITHOUT ROWID"""
        )

    def drop(self) -> None:
        self._db.execute(f"DROP TABLE IF EXISTS {self._table}")

    def replace(self, texts: Iterable[str]) -> None:
        """Keep only the words of these texts. Call this on an object that has added nothing yet."""
        self._db.execute(f"DELETE FROM {self._table}")
        batch, size = [], 0
        for text in texts:
            batch.append(text)
            if (size := size + len(text)) > REPLACED_AT_ONCE:
                self.add(batch)
                batch, size = [], 0
        self.add(batch)

    def add(self, texts: Iterable[str], old_texts: Iterable[str] = ()) -> None:
        """`old_texts` are texts that have been added before."""
        text = b" ".join(map(str.encode, texts))
        is_bulk = len(text) > SIEVED_FROM
        pieces = (self._sieve.unseen(text) if is_bulk else set(text.split())) - self._seen
        if not pieces:
            return
        if len(self._seen) > MAX_REMEMBERED:
            self._seen.clear()
        self._seen.update(piece for piece in pieces if len(piece) <= MAX_WORD)
        pieces.difference_update(() if is_bulk else " ".join(old_texts).encode().split())
        plain = [piece for piece in pieces if piece.isascii()]
        # ASCII text is searched separately, because its patterns are much faster.
        spellings = spellings_in(b" ".join(plain).decode())
        spellings |= spellings_in(b" ".join(pieces.difference(plain)).decode())
        rows = [(bare(s), s) for s in spellings if len(s) <= MAX_WORD and not is_unspaced(s)]
        sql = f"INSERT OR IGNORE INTO {self._table} VALUES (length(?1), ?1, ?2)"
        self._db.executemany(sql, sorted(rows))

    def spellings(self, word: str) -> list[str]:
        """Those of a bare word."""
        sql = f"SELECT spelling FROM {self._table} WHERE length = length(?1) AND bare = ?1"
        return [spelling for (spelling,) in self._db.execute(sql, (word,))]

    def compounds_from(self, start: str, limit: int) -> list[str]:
        """The shortest spellings with punctuation whose bare words begin so."""
        rows = self._db.execute(
            f"""SELECT spelling FROM {self._table}
                WHERE length IN (SELECT value FROM json_each(?1)) AND bare > ?2 AND bare < ?2 || x'f8'
                  AND length(spelling) > length AND spelling NOT LIKE ?2 || '%' LIMIT ?3""",
            (str(list(range(len(start) + 1, MAX_WORD + 1))), start, limit),
        )
        return [spelling for (spelling,) in rows]

    def of_lengths(self, shortest: int, longest: int) -> list[str]:
        """The bare words, some more than once."""
        sql = f"SELECT json_group_array(bare) FROM {self._table} WHERE length BETWEEN ? AND ?"
        words: list[str] = orjson.loads(self._db.execute(sql, (shortest, longest)).fetchone()[0])
        return words
