"""Reads the triggers that fill an FTS5 table, to learn the expression behind each column.

The expressions are cut from the triggers' own text, with `new` renamed to `t`. For example, `INSERT
INTO fts (rowid, title) VALUES (new.id, new.title)` gives `t.id` and `t.title`.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from ftsync.admin.old_fts import Trigger
from ftsync_producers.shared.sqlite.sqltext import fold_name, tokens, unquote

_CONSTANT = re.compile(r"''|NULL", re.IGNORECASE)
_OWN_ALIAS = {"t": "t_"}  # our query needs the alias `t` for the entity's row
_NEW_ROW = {"new": "t", **_OWN_ALIAS}


@dataclass(frozen=True)
class RowMapping:
    """What one trigger inserts for a new row of `table`."""

    table: str
    values: dict[str, str]
    """Maps each folded column name, including `rowid`, to its expression."""
    conditions: list[str]


def split(sql: str, *separators: str) -> list[str]:
    """Split SQL at the given upper-case tokens, wherever they are outside all parentheses."""
    parts, start = [], 0
    for token, depth in _with_depth(sql):
        if depth == 0 and token[0].upper() in separators:
            parts.append(sql[start : token.start()])
            start = token.end()
    return [_tidy(part) for part in (*parts, sql[start:])]


def inside(sql: str) -> str:
    """Return the text between the first parenthesis and the last."""
    parens = [token for token in tokens(sql) if token[0] in "()"]
    return sql[parens[0].end() : parens[-1].start()] if parens else ""


def folded_tokens(sql: str) -> list[str]:
    return [fold_name(unquote(token[0])) for token in tokens(sql)]


def row_mappings(
    triggers: Iterable[Trigger], fts_table: str, columns: Sequence[str]
) -> Iterator[RowMapping]:
    for trigger in triggers:
        event, *when = split(trigger.head, "WHEN")
        if "INSERT" not in (token[0].upper() for token in tokens(event)):
            continue
        for statement in trigger.statements:
            if inserted := _inserted(_renamed(statement, _NEW_ROW), fts_table, columns):
                values, conditions = inserted
                tests = [f"({_renamed(' WHEN '.join(when), _NEW_ROW)})"] if when else []
                yield RowMapping(trigger.table, values, [*tests, *conditions])


def later_conditions(
    triggers: Iterable[Trigger], fts_table: str, columns: Sequence[str], mapping: RowMapping
) -> list[str]:
    """Return the conditions under which the table's triggers insert a row again.

    If only an update can soft-delete a row, then only the update trigger has the condition.
    """
    on_table = (t for t in triggers if fold_name(t.table) == fold_name(mapping.table))
    for statement in (statement for trigger in on_table for statement in trigger.statements):
        inserted = _inserted(_renamed(statement, _NEW_ROW), fts_table, columns)
        if inserted and inserted[1] and "old" not in (fold_name(t[0]) for t in tokens(statement)):
            return inserted[1]
    return []


def later_values(
    triggers: Iterable[Trigger], fts_table: str, mapping: RowMapping
) -> dict[str, str]:
    """Return expressions for the columns that an insert leaves empty and another trigger updates."""
    values = {}
    for statement in (statement for trigger in triggers for statement in trigger.statements):
        target, *rest = split(_renamed(statement, _OWN_ALIAS), "SET", "WHERE")
        if len(rest) != 2 or not _targets(target, fts_table):
            continue
        sought, *equal_to = split(rest[1], "=")
        identity = mapping.values.get(fold_name(unquote(sought)))
        if not identity or len(equal_to) != 1:
            continue
        row = re.compile(rf"(?<![\w.]){re.escape(equal_to[0])}(?!\w)", re.IGNORECASE)
        for assignment in split(rest[0], ","):
            name, _, value = assignment.partition("=")
            name, value = fold_name(unquote(name.strip())), identity.join(row.split(value.strip()))
            is_empty = _CONSTANT.fullmatch(mapping.values.get(name, "NULL"))
            if is_empty and not _reads_row(value, name):
                values[name] = value
    return values


def _inserted(
    statement: str, fts_table: str, columns: Sequence[str]
) -> tuple[dict[str, str], list[str]] | None:
    """Parse an INSERT into the FTS5 table as (values by column, conditions), or return None."""
    head, *rest = split(statement, "VALUES", "SELECT")
    target, _, _ = head.partition("(")
    if len(rest) != 1 or "INTO" not in target.upper() or not _targets(target, fts_table):
        return None
    names = [fold_name(unquote(name)) for name in split(inside(head), ",") if name] or columns
    conditions = []
    if len(split(statement, "VALUES")) > 1:
        values = split(inside(rest[0]), ",")
    else:
        selected = split(rest[0], "FROM", "WHERE")[0]
        tail = _tidy(rest[0])[len(selected) :].strip()
        values = [split(value, "AS")[0] for value in split(selected, ",")]
        if tail[:5].upper() == "WHERE":
            conditions.append(f"({tail[5:].strip()})")
        elif tail:
            values = [v if re.fullmatch(r"t\.\w+", v) else f"(SELECT {v} {tail})" for v in values]
            conditions.append(f"EXISTS (SELECT 1 {tail})")
    if len(names) != len(values) or fold_name(fts_table) in names:
        return None
    return dict(zip(names, values, strict=True)), conditions


def _targets(head: str, table: str) -> bool:
    return folded_tokens(head)[-1:] == [fold_name(table)]


def _with_depth(sql: str) -> Iterator[tuple[re.Match[str], int]]:
    """Yield each token, with the number of parentheses that are open after it."""
    depth = 0
    for token in tokens(sql):
        depth += {"(": 1, ")": -1}.get(token[0], 0)
        yield token, depth


def _reads_row(sql: str, column: str) -> bool:
    """Return whether the SQL names `new` or `old` anywhere, or `column` outside all parentheses."""
    words = [(fold_name(token[0]), depth) for token, depth in _with_depth(sql)]
    return (column, 0) in words or any(word in ("new", "old") for word, _ in words)


def _renamed(sql: str, names: Mapping[str, str]) -> str:
    """Rename tables and aliases in the SQL, leaving columns and string literals alone."""
    for token in reversed(list(tokens(sql))):
        is_column = sql[: token.start()].rstrip().endswith(".")
        name = names.get(fold_name(unquote(token[0])))
        if name and token[0][0] != "'" and not is_column:
            sql = sql[: token.start()] + name + sql[token.end() :]
    return sql


def _tidy(sql: str) -> str:
    """Return the SQL on one line, with no comments."""
    parts = list(tokens(sql))
    return "".join(
        (" " if n and token.start() > parts[n - 1].end() else "") + token[0]
        for n, token in enumerate(parts)
    )
