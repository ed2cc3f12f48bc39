"""Turns a term into an FTS5 expression for an index that has one of FTS5's own tokenizers."""

import re
import sqlite3
import string
import threading
from collections.abc import Sequence
from functools import lru_cache

from ftsync.search.query.terms import Term, any_of, phrase
from ftsync_producers.shared.sqlite.sqltext import quote_text

# The suffixes that the Porter stemmer removes. A half-typed word may end part way through one.
_SUFFIXES = """
    e y ed ing ies ied al ally ance ancy ence ency er ic ical ically icate ication icity able ably
    ability ible ibility ant ent ently ement ment ion ional ation ational ator ate ately ism alism
    ality alize ity ive ively ivity iveness ative ous ously ousness ize izer ization ful fulness ness
    iness iful ely logy
""".split()  # noqa: SIM905
_NEXT_CHARACTERS = string.ascii_lowercase + string.digits
# Porter leaves shorter words alone.
_SHORTEST_STEMMED = 3

_local = threading.local()


@lru_cache(maxsize=4096)
def expression(tokenizer: str, term: Term, identifiers: bool) -> str:
    """Return the MATCH expression for a term, or "" if the term has no token."""
    text = term.text
    if identifiers and not term.prefix:
        text = text.strip(".")  # a full stop that was typed with the word
    surely_has_token = text.isascii() and text.isalnum() and len(text) > 2
    if not surely_has_token and not _tokens(tokenizer, [text])[0]:
        return ""
    if not term.prefix or not tokenizer.lower().startswith("porter"):
        return phrase(text, term.prefix)
    head, typed = re.split(r"(\w*)\W*$", text, maxsplit=1)[:2]
    inner = tokenizer[len("porter") :].strip() or "unicode61"
    if len(typed) < _SHORTEST_STEMMED or not (unstemmed := _tokens(inner, [typed])[0]):
        return phrase(text, True)
    completions = _completions(tokenizer, " ".join(unstemmed))
    return any_of(phrase(head + word, star) for word, star in completions)


def _completions(tokenizer: str, typed: str) -> list[tuple[str, bool]]:
    """Return the words (False) and prefixes (True) that together find `typed*` in an index of stems.

    FTS5 stems a prefix like any word, so `bas*` would look for `ba*`; and `runni*` would miss
    `running`, which is stored as `run`.
    """
    longer = [typed + character for character in _NEXT_CHARACTERS]
    finished = [
        typed + suffix[overlap:]
        for suffix in _SUFFIXES
        for overlap in range(len(suffix))
        if typed.endswith(suffix[:overlap])
    ]
    candidates = [typed, *longer, *finished]
    stems = dict(zip(candidates, map(" ".join, _tokens(tokenizer, candidates)), strict=True))
    if stems[typed] == typed:
        prefixes = [typed]
    else:
        prefixes = [w for w in longer if stems[w].startswith(typed) and stems[w] != typed]
    covered = tuple(stems[word] for word in prefixes)
    words = {stem: word for word, stem in reversed(stems.items()) if not stem.startswith(covered)}
    return [(word, True) for word in prefixes] + [(word, False) for word in words.values()]


def _tokens(tokenizer: str, texts: Sequence[str]) -> list[list[str]]:
    """Tokenize each text with FTS5 itself, in a scratch table that each thread keeps in memory."""
    connections = vars(_local)
    if tokenizer not in connections:
        db = connections[tokenizer] = sqlite3.connect(":memory:")
        db.execute(
            f"CREATE VIRTUAL TABLE texts USING fts5(text, content = '', tokenize = {quote_text(tokenizer)})"
        )
        db.execute("CREATE VIRTUAL TABLE tokens USING fts5vocab(texts, instance)")
    db = connections[tokenizer]
    tokens: list[list[str]] = [[] for _ in texts]
    try:
        db.executemany("INSERT INTO texts (rowid, text) VALUES (?, ?)", enumerate(texts))
        rows = db.execute("SELECT doc, CAST(term AS BLOB) FROM tokens ORDER BY offset")
        for number, token in rows:
            tokens[number].append(token.decode(errors="replace"))
    finally:
        db.rollback()
    return tokens
