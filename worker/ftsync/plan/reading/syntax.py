"""Parses SQL, and finds the original text of a parsed node."""

import logging
from bisect import bisect
from collections.abc import Sequence
from functools import lru_cache
from itertools import accumulate, product
from typing import TypeVar

import sqlglot
from sqlglot import exp

from ftsync_producers.shared.sqlite.sqltext import tokens

# sqlglot warns about SQL that SQLite has accepted, such as the JSON path $[#-1].
logging.getLogger("sqlglot").setLevel(logging.ERROR)

# How far a node may reach beyond its first and last name or literal, as `CAST(` and `AS TEXT)` do.
_MAX_MARGIN_TOKENS = 16
_MAX_EXCERPT_CHARACTERS = 100
_NESTING = {"(": 1, ")": -1}

T = TypeVar("T")


class UntraceableError(Exception):
    """The query uses a construct that has not been shown safe to trace."""


@lru_cache(maxsize=64)
def parse(sql: str) -> exp.Expr:
    if not (tree := _parsed(sql)):
        raise UntraceableError("it uses syntax that the planner does not know")
    tree.meta["sql"] = sql
    return tree


def span(node: exp.Expr) -> slice | None:
    """Return the position of a node's text in `full_sql(node)`, or None if it cannot be found.

    SQL that the parser generates cannot replace the original text. The parser changes the type in
    `CAST(x AS STRING)`, and may spell an expression differently from an SQL index on it.
    """
    if "span" not in node.meta:
        node.meta["span"] = _find_span(node)
    place: slice | None = node.meta["span"]
    return place


def full_sql(node: exp.Expr) -> str:
    return str(node.root().meta["sql"])


def substitute(node: exp.Expr, replacements: Sequence[tuple[exp.Expr, T]]) -> list[str | T] | None:
    """Split a node's original text around some of its descendants, putting a value in place of each.

    Return None if the node or one of those descendants cannot be located in the text.
    """
    holes = [(place, value) for part, value in replacements if (place := span(part))]
    if (whole := span(node)) is None or len(holes) < len(replacements):
        return None
    sql, position, pieces = full_sql(node), whole.start, list[str | T]()
    for place, value in sorted(holes, key=lambda hole: hole[0].start):
        pieces += [sql[position : place.start], value]
        position = place.stop
    return [piece for piece in (*pieces, sql[position : whole.stop]) if piece]


def excerpt(node: exp.Expr) -> str:
    """Return a node's text on one short line, for a message."""
    place = span(node) if isinstance(node, exp.Condition | exp.Query) else None
    text = " ".join((full_sql(node)[place] if place else node.sql("sqlite")).split())
    return text if len(text) <= _MAX_EXCERPT_CHARACTERS else f"{text[:_MAX_EXCERPT_CHARACTERS]}…"


def _parsed(sql: str) -> exp.Expr | None:
    try:
        return sqlglot.parse_one(sql, read="sqlite")
    except sqlglot.errors.SqlglotError:
        return None


def _find_span(node: exp.Expr) -> slice | None:
    """Find the shortest text around a node's names and literals that parses to an equal node.

    The parser records the positions of names and literals only.
    """
    placed = [part.meta for part in node.walk() if "start" in part.meta]
    if not placed:
        return None
    sql = full_sql(node)
    starts, ends, depths = _token_positions(sql)
    first = bisect(starts, min(meta["start"] for meta in placed)) - 1
    last = bisect(starts, max(meta["end"] for meta in placed)) - 1
    for before, after in sorted(product(range(_MAX_MARGIN_TOKENS), repeat=2), key=sum):
        left, right = first - before, last + after
        if left < 0 or right >= len(starts):
            continue
        is_balanced = depths[left] == depths[right + 1] == min(depths[left : right + 1])
        if is_balanced and _parsed(sql[starts[left] : ends[right]]) == node:
            return slice(starts[left], ends[right])
    return None


@lru_cache(maxsize=8)
def _token_positions(sql: str) -> tuple[list[int], list[int], list[int]]:
    """Return each token's start, its end, and the depth of parentheses just before it."""
    words = list(tokens(sql))
    depths = accumulate((_NESTING.get(token[0], 0) for token in words), initial=0)
    return [token.start() for token in words], [token.end() for token in words], list(depths)
