"""Every word that an index has ever contained, as it was spelled.

`match = "best"` looks here for corrections and for variants of a word. Edits never remove a word,
which keeps them cheap. So a word here is only a candidate, which a search must check against the
rows that it is allowed to see.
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
# A worker remembers about this many pieces of text (split at white space) that it has added.
MAX_REMEMBERED = 100_000
# Above this many bytes of text, `SeenWords` finds the new pieces faster than a set does.
SIEVED_FROM = 20_000
# `replace` keeps about this many characters of text in memory at once.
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
    """Return, in lower case, the text's words of letters only and its compounds, such as `kx-204`."""
    lowered = unicodedata.normalize("NFC", text).lower()
    word, compound = (_ASCII_WORD, _ASCII_COMPOUND) if lowered.isascii() else _patterns()
    return {*word.findall(lowered), *compound.findall(lowered)}


def bare(spelling: str) -> str:
    """Fold a spelling and remove its punctuation, so that `Wi-Fi` and `wifi` give the same word."""
    is_plain = spelling.isascii() and spelling.isalnum()
    return spelling.lower() if is_plain else fold(spelling.translate(_NO_JOINERS))


class Vocabulary:
    def __init__(self, db: sqlite3.Connection, prefix: str) -> None:
        self._db = db
        self._table = f"{prefix}_vocabulary"
        # A rollback invalidates this cache. The worker then discards the whole object.
        self._seen: set[bytes] = set()

    @cached_property
    def _sieve(self) -> "SeenWords":
        # Imported late because it loads NumPy, which a new edit does not need.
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
        """Add the words of `texts`. Words in `old_texts` were added before, and may be skipped."""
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
        """Return the spellings of a bare word."""
        sql = f"SELECT spelling FROM {self._table} WHERE length = length(?1) AND bare = ?1"
        return [spelling for (spelling,) in self._db.execute(sql, (word,))]

    def compounds_from(self, start: str, limit: int) -> list[str]:
        """Return the shortest compounds that begin with `start` only once they are made bare."""
        rows = self._db.execute(
            f"""SELECT spelling FROM {self._table}
                WHERE length IN (SELECT value FROM json_each(?1)) AND bare > ?2 AND bare < ?2 || x'f8'
                  AND length(spelling) > length AND spelling NOT LIKE ?2 || '%' LIMIT ?3""",
            (str(list(range(len(start) + 1, MAX_WORD + 1))), start, limit),
        )
        return [spelling for (spelling,) in rows]

    def of_lengths(self, shortest: int, longest: int) -> list[str]:
        """Return the bare words in this range of lengths, each repeated once for each spelling."""
        sql = f"SELECT json_group_array(bare) FROM {self._table} WHERE length BETWEEN ? AND ?"
        words: list[str] = orjson.loads(self._db.execute(sql, (shortest, longest)).fetchone()[0])
        return words
