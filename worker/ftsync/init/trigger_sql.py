"""Reading, from the triggers that fill an FTS5 table, what each of its columns holds.

The expressions are cut from the owner's own SQL, and `new` in them becomes `t`.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from ftsync.admin.old_fts import Trigger
from ftsync_producers.shared.sqlite.sqltext import fold_name, tokens, unquote

_CONSTANT = re.compile(r"''|NULL", re.IGNORECASE)
_OWN_ALIAS = {"t": "t_"}  # `t` is ours, for the entity's row
_NEW_ROW = {"new": "t", **_OWN_ALIAS}


@dataclass(frozen=True)
class Filling:
    """What one trigger inserts for a new row of `table`."""

    table: str
    values: dict[str, str]
    """By folded column, the rowid included."""
    conditions: list[str]


def split(sql: str, *separators: str) -> list[str]:
    """At those of these upper-case tokens that stand outside all parentheses."""
    parts, depth, start = [], 0, 0
    for token in tokens(sql):
        depth += {"(": 1, ")": -1}.get(token[0], 0)
        if depth == 0 and token[0].upper() in separators:
            parts.append(sql[start : token.start()])
            start = token.end()
    return [_tidy(part) for part in (*parts, sql[start:])]


def inside(sql: str) -> str:
    """What stands between its first parenthesis and its last."""
    marks = [token for token in tokens(sql) if token[0] in "()"]
    return sql[marks[0].end() : marks[-1].start()] if marks else ""


def fillings(
    triggers: Iterable[Trigger], fts_table: str, columns: Sequence[str]
) -> Iterator[Filling]:
    for trigger in triggers:
        event, *when = split(trigger.head, "WHEN")
        if "INSERT" not in (token[0].upper() for token in tokens(event)):
            continue
        for statement in trigger.statements:
            if found := _inserted(_renamed(statement, _NEW_ROW), fts_table, columns):
                values, conditions = found
                tests = [f"({_renamed(' WHEN '.join(when), _NEW_ROW)})"] if when else []
                yield Filling(trigger.table, values, [*tests, *conditions])


def later_conditions(
    triggers: Iterable[Trigger], fts_table: str, columns: Sequence[str], filling: Filling
) -> list[str]:
    """What an updated row must satisfy to be put back, as where only an update can soft-delete."""
    own = (t for t in triggers if fold_name(t.table) == fold_name(filling.table))
    for statement in (statement for trigger in own for statement in trigger.statements):
        found = _inserted(_renamed(statement, _NEW_ROW), fts_table, columns)
        if found and found[1] and "old" not in (fold_name(t[0]) for t in tokens(statement)):
            return found[1]
    return []


def later_values(triggers: Iterable[Trigger], fts_table: str, filling: Filling) -> dict[str, str]:
    """The columns that a new row leaves empty, and that triggers on other tables then set."""
    found = {}
    for statement in (statement for trigger in triggers for statement in trigger.statements):
        target, *rest = split(_renamed(statement, _OWN_ALIAS), "SET", "WHERE")
        if len(rest) != 2 or not _targets(target, fts_table):
            continue
        sought, *equal_to = split(rest[1], "=")
        identity = filling.values.get(fold_name(unquote(sought)))
        if not identity or len(equal_to) != 1:
            continue
        row = re.compile(rf"(?<![\w.]){re.escape(equal_to[0])}(?!\w)", re.IGNORECASE)
        for assignment in split(rest[0], ","):
            name, _, value = assignment.partition("=")
            name, value = fold_name(unquote(name.strip())), identity.join(row.split(value.strip()))
            is_empty = _CONSTANT.fullmatch(filling.values.get(name, "NULL"))
            if is_empty and not any(
                fold_name(t[0]) in ("new", "old", name) for t in _unqualified(value)
            ):
                found[name] = value
    return found


def _inserted(
    statement: str, fts_table: str, columns: Sequence[str]
) -> tuple[dict[str, str], list[str]] | None:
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
    return [fold_name(unquote(token[0])) for token in tokens(head)][-1:] == [fold_name(table)]


def _unqualified(sql: str) -> list[re.Match[str]]:
    """Its tokens outside all subqueries, and each `new` and `old` anywhere."""
    found, depth = [], 0
    for token in tokens(sql):
        depth += {"(": 1, ")": -1}.get(token[0], 0)
        if depth == 0 or fold_name(token[0]) in ("new", "old"):
            found.append(token)
    return found


def _renamed(sql: str, names: Mapping[str, str]) -> str:
    """With other names for these tables and aliases."""
    for token in reversed(list(tokens(sql))):
        is_column = sql[: token.start()].rstrip().endswith(".")
        if (
            token[0][0] != "'"
            and not is_column
            and (name := names.get(fold_name(unquote(token[0]))))
        ):
            sql = sql[: token.start()] + name + sql[token.end() :]
    return sql


def _tidy(sql: str) -> str:
    """On one line, with no comments."""
    found = list(tokens(sql))
    return "".join(
        (" " if n and token.start() > found[n - 1].end() else "") + token[0]
        for n, token in enumerate(found)
    )
