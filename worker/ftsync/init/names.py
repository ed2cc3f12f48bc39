"""Reading the names of tables and columns as words, and writing them into SQL and TOML."""

import json
import re
import sqlite3
from collections.abc import Container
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
    """Without spaces, and only as exact as matching one name with another needs."""
    return re.sub(r"(?:ies|ie|y|es|e|s)$", "", words(name).replace(" ", ""))


class Named:
    """A test of a name's `words`, by alternatives that are regular expressions."""

    def __init__(self, *alternatives: str, before: str = "", after: str = "") -> None:
        self._pattern = re.compile(f"{before}(?:{'|'.join(alternatives)}){after}")

    def __call__(self, name: str) -> bool:
        return bool(self._pattern.fullmatch(words(name)))


def exactly(*alternatives: str) -> Named:
    return Named(*alternatives)


def ending(*alternatives: str) -> Named:
    return Named(*alternatives, before="(?:.* )?")


def having(*alternatives: str) -> Named:
    return Named(*alternatives, before="(?:.* )?", after="(?: .*)?")


@lru_cache(maxsize=4096)
def sql_name(name: str) -> str:
    """Quoted only where SQLite needs it."""
    if re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII):
        with closing(sqlite3.connect(":memory:")) as db, suppress(sqlite3.Error):
            db.execute(f"WITH {name} AS (SELECT 1 AS {name}) SELECT t.{name} FROM {name} AS t")
            return name
    return quote(name)


def slug(name: str) -> str:
    """A name that an index, and a project, may have."""
    return re.sub(r"\W+", "_", name).strip("_")[:48] or "index"


def unused(name: str, taken: Container[str]) -> str:
    """`taken` holds folded names."""
    choices = (name if n == 1 else f"{name}_{n}" for n in count(1))
    return next(choice for choice in choices if fold_name(choice) not in taken)


def toml(value: str | list[str]) -> str:
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
