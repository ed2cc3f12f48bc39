"""Matches the names of tables and columns by their words, and writes names into SQL and TOML."""

import json
import re
import sqlite3
from collections.abc import Callable, Container
from contextlib import closing, suppress
from functools import lru_cache
from itertools import count

from ftsync_producers.shared.sqlite.sqltext import fold_name, quote


@lru_cache(maxsize=4096)
def words(name: str) -> str:
    """`resetCode`, `reset_code` and `Reset Code` all become `reset code`."""
    parted = re.sub(r"(?<=[a-z\d])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", name)
    return " ".join(re.findall(r"[^\W_]+", parted.lower()))


def singular(name: str) -> str:
    """Return a rough stem of the name, with no spaces, so that `categories` matches `Category`."""
    return re.sub(r"(?:ies|ie|y|es|e|s)$", "", words(name).replace(" ", ""))


def exactly(*alternatives: str) -> Callable[[str], bool]:
    """Return a test of whether a name's `words` match one of these regular expressions in full."""
    pattern = re.compile("|".join(alternatives))
    return lambda name: bool(pattern.fullmatch(words(name)))


def ending(*alternatives: str) -> Callable[[str], bool]:
    """Like `exactly`, but other words may come first."""
    return exactly(f"(?:.* )?(?:{'|'.join(alternatives)})")


def having(*alternatives: str) -> Callable[[str], bool]:
    """Like `exactly`, but other words may come before and after."""
    return ending(f"(?:{'|'.join(alternatives)})(?: .*)?")


@lru_cache(maxsize=4096)
def sql_name(name: str) -> str:
    """Return the name, quoted only if SQLite requires that."""
    if re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII):
        with closing(sqlite3.connect(":memory:")) as db, suppress(sqlite3.Error):
            db.execute(f"WITH {name} AS (SELECT 1 AS {name}) SELECT t.{name} FROM {name} AS t")
            return name
    return quote(name)


def slug(name: str) -> str:
    """Turn a name into a valid name for an index or a project."""
    return re.sub(r"\W+", "_", name).strip("_")[:48] or "index"


def unused(name: str, taken: Container[str]) -> str:
    """Return the name, with a suffix such as `_2` if its folded form is in `taken`."""
    choices = (name if n == 1 else f"{name}_{n}" for n in count(1))
    return next(choice for choice in choices if fold_name(choice) not in taken)


def toml(value: str | list[str]) -> str:
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
