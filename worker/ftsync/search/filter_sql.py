"""Turning a request's filters into an SQL condition on the entities table, whose alias is `e`."""

from collections.abc import Iterable, Sequence
from typing import Any

from ftsync.errors import SearchError
from ftsync.indexes.generation import Generation
from ftsync.plan.key_filter import key_filter
from ftsync.search.query.filters import GROUPS, MAX_CONDITIONS, RANGES
from ftsync.search.query.stored_values import (
    as_number,
    as_period,
    equivalents,
    looks_like_a_date,
    microseconds_sql,
)
from ftsync.search.results import Request
from ftsync.search.sql import Sql, filterable
from ftsync_producers.shared.sqlite.sqltext import marks
from ftsync_producers.shared.values import Value, dump_json

# A filter on a list with at most this many strings first looks for them in the list's JSON text, to
# avoid parsing most lists.
MAX_PREFILTERED = 8

# Conditions that a column has the operand's storage class. In SQLite every number sorts below all
# text, and all text below every BLOB.
_SAME_CLASS: dict[type, str] = {str: "{0} >= '' AND {0} < x''", bytes: "{0} >= x''"}


def condition(generation: Generation, request: Request, shard: int) -> Sql | None:
    tests = [_all_of(generation, request.filters)] if request.filters else []
    if request.keys is not None:
        keys = [tuple(key) for key in request.keys.get(shard, ())]
        columns = [f"e.{column}" for column in generation.entities.key_columns]
        tests.append(Sql(*key_filter(columns, keys)) if keys else Sql("0"))
    return _joined("AND", tests) if tests else None


def _joined(operator: str, tests: Sequence[Sql]) -> Sql:
    if len(tests) == 1:
        return tests[0]
    text = f" {operator} ".join(test.text for test in tests) or "0"
    return Sql(f"({text})", [value for test in tests for value in test.values])


def _all_of(generation: Generation, pairs: Iterable[tuple[str, Any]]) -> Sql:
    tests = []
    for name, conditions in pairs:
        if name in GROUPS:
            members = [_all_of(generation, member.items()) for member in conditions]
            tests.append(_joined(name.removeprefix("$").upper(), members))
            continue
        stored_name = filterable(generation, name, "filters")
        build = _of_list if stored_name in generation.definition.spec.lists else _of_value
        column = f"e.{generation.entities.columns[stored_name]}"
        for operator, operand in conditions.items():
            operands = operand if operator in ("$in", "$nin") else [operand]
            sql = build(column, operator, operands)
            is_negated = operator in ("$ne", "$nin")
            tests.append(Sql(f"NOT ifnull({sql.text}, 0)", sql.values) if is_negated else sql)
    return _joined("AND", tests)


def _of_value(column: str, operator: str, operands: Sequence[Value]) -> Sql:
    if operator in RANGES:
        return _beyond(column, RANGES[operator], operands[0])
    return _among(column, operands)


def _of_list(column: str, operator: str, operands: Sequence[Value]) -> Sql:
    """Return a condition that some item of the list passes. A null operand matches an empty list."""
    present = [operand for operand in operands if operand is not None]
    tests = [Sql(f"{column} = '[]'")] if len(present) < len(operands) else []
    if present:
        item = _of_value("j.value", operator, present)
        exists = Sql(f"EXISTS (SELECT 1 FROM json_each({column}) j WHERE {item.text})", item.values)
        is_plain = operator not in RANGES and len(item.values) == len(present) <= MAX_PREFILTERED
        if is_plain and all(isinstance(operand, str) for operand in present):
            quick = [Sql(f"instr({column}, ?)", [dump_json(text).decode()]) for text in present]
            exists = _joined("AND", [_joined("OR", quick), exists])
        tests.append(exists)
    return _joined("OR", tests)


def _among(column: str, operands: Sequence[Value]) -> Sql:
    values = [value for operand in operands for value in equivalents(operand) if value is not None]
    tests = [Sql(f"{column} IN ({marks(len(values))})", values)] if values else []
    tests += [Sql(f"{column} IS NULL")] if None in operands else []
    periods = list(filter(None, map(as_period, operands)))
    if len(periods) > MAX_CONDITIONS:
        raise SearchError(f"filters: a list may have at most {MAX_CONDITIONS} dates.")
    if periods:
        within = " OR ".join(["at BETWEEN ? AND ?"] * len(periods))
        bounds = [bound for period in periods for bound in period]
        sql = f"(SELECT {within} FROM (SELECT {microseconds_sql(column)} AS at))"
        tests.append(Sql(sql, bounds))
    return _joined("OR", tests)


def _beyond(column: str, sign: str, operand: Value) -> Sql:
    """Return a range condition. Numbers are compared only with numbers, and text only with text."""
    if period := as_period(operand):
        bound = period.last if sign in (">", "<=") else period.first
        return Sql(f"{microseconds_sql(column)} {sign} ?", [bound])
    if looks_like_a_date(operand):
        raise SearchError(f"filters: {operand!r:.60} is not a date or a time in ISO 8601.")
    variants = [operand, as_number(operand) if isinstance(operand, str) else None]
    tests = []
    for value in (value for value in variants if value is not None):
        same_class = _SAME_CLASS.get(type(value), "{0} < ''").format(column)
        tests.append(Sql(f"({column} {sign} ? AND {same_class})", [value]))
    return _joined("OR", tests)
