"""Refuses a query whose result can change with no write, as with random() or date('now').

SQLite flags most such functions as not deterministic. The date functions are harder, since they
read the clock or the time zone only when given a word such as 'now' or 'localtime'. That word may
arrive through an alias, as in `SELECT date(t) FROM (SELECT 'now' AS t)`. A name that may contain
such a word is called a carrier here.
"""

import re
from collections.abc import Iterator, Mapping
from itertools import filterfalse

import sqlglot
from sqlglot import exp

from ftsync.errors import QueryError
from ftsync.plan.schema import Schema
from ftsync_producers.shared.sqlite.sqltext import fold_name, tokens, unquote

_DETERMINISTIC = 0x800
_DATE_FUNCTIONS = {"date", "time", "datetime", "julianday", "unixepoch", "strftime", "timediff"}
_CLOCK_WORDS = {"now", "localtime", "utc", "subsec", "subsecond"}
# Matches a clock word on its own, or as a string inside JSON.
_CLOCK_TEXT = re.compile(rf'(?:^|")(?:{"|".join(_CLOCK_WORDS)})(?:$|")', re.IGNORECASE)


def refuse_volatile(
    schema: Schema, sql: str, views: set[str], functions: set[str], reads: Mapping[str, set[str]]
) -> None:
    """Raise QueryError if the query depends on the clock, on chance or on the machine.

    `views`, `functions` and `reads` are everything that SQLite says the query uses.
    """
    volatile = schema.db.execute(
        "SELECT name FROM pragma_function_list WHERE type = 's' AND NOT flags & ?",
        (_DETERMINISTIC,),
    )
    culprits = sorted(functions.intersection(name for (name,) in volatile))
    if functions & _DATE_FUNCTIONS:
        texts, columns = [sql, *(schema.views[v] for v in views)], set().union(*reads.values())
        carriers = _carriers(schema, texts, reads, columns)
        culprits += [
            name
            for text in texts
            for name, arguments in _date_calls(text)
            if _is_given_the_clock(name, arguments, columns) or _names(arguments) & carriers
        ]
    if culprits:
        raise QueryError(
            f"the query uses {culprits[0]}(), whose result depends on the clock, chance or the "
            "machine, so the index would go stale with no write. Store the value in a column."
        )


def _date_calls(sql: str) -> Iterator[tuple[str, list[str]]]:
    """Yield the name and argument tokens of each call of a date function.

    Commas inside nested parentheses are dropped, so the remaining commas separate the arguments.
    """
    calls: list[tuple[str, list[str]]] = []
    previous = ""
    for token in tokens(sql):
        text = token[0].lower()
        if text == "(":
            calls.append((previous, []))
        elif text == ")" and calls:
            name, inside = calls.pop()
            if name in _DATE_FUNCTIONS:
                yield name, inside
            if calls:
                calls[-1][1].extend([*(t for t in inside if t != ","), ")"])
        elif calls:
            calls[-1][1].append(text)
        previous = unquote(text)


def _is_given_the_clock(name: str, arguments: list[str], columns: set[str]) -> bool:
    """Whether a date function is given 'now', a time zone, or no time at all."""
    # SQLite takes a double-quoted word for text unless it names a column.
    words = {token[1:-1] for token in arguments if token[0] == '"'} - columns
    words |= {token[1:-1] for token in arguments if token[0] == "'"}
    if len(arguments) > 1:
        words -= {"subsec", "subsecond"}  # after a time, these only add precision
    has_no_time = not arguments or (name == "strftime" and "," not in arguments)
    return has_no_time or bool(words & _CLOCK_WORDS)


def _names(words: list[str]) -> set[str]:
    return {unquote(word).lower() for word in words if word[0] != "'"}


def _carriers(
    schema: Schema, texts: list[str], reads: Mapping[str, set[str]], columns: set[str]
) -> set[str]:
    """Return the column names and aliases that may contain a word such as 'now'.

    Names are not resolved, so a name that is used for two things counts as a carrier for both.
    """
    carriers = {
        name
        for table in reads
        for name, column in schema.table(table).columns.items()
        if column.formula and _mentions_clock(column.formula)
    }
    if not carriers and not any(map(_mentions_clock, texts)):
        return set()
    try:
        trees = [sqlglot.parse_one(text, read="sqlite") for text in texts]
    except (sqlglot.errors.SqlglotError, RecursionError):
        return _names([token[0] for text in texts for token in tokens(text)])
    outputs = [output for tree in trees for output in _outputs(tree, columns)]
    while more := {
        name.lower()
        for value, names in outputs
        if _may_carry(value, carriers, columns)
        for name in names
        if name.lower() not in carriers
    }:
        carriers |= more
    return carriers


def _mentions_clock(sql: str) -> bool:
    return any(t[0][0] in "'\"" and _CLOCK_TEXT.search(unquote(t[0])) for t in tokens(sql))


def _outputs(tree: exp.Expr, columns: set[str]) -> Iterator[tuple[exp.Expr, list[str]]]:
    """Yield each value that a query or subquery selects, with the names that may refer to it."""
    for table in tree.find_all(exp.Table):
        if isinstance(table.this, exp.Func):  # such as json_each
            yield table.this, ["key", "value", "atom"]
    for query in tree.find_all(exp.Select, exp.Values):
        whole = query
        while isinstance(whole.parent, exp.SetOperation):
            whole = whole.parent
        own_names = _own_names(query)
        renamed = [_declared_names(whole), [] if whole is query else _own_names(whole)]
        for row in query.expressions if isinstance(query, exp.Values) else [query]:
            for position, value in enumerate(row.expressions):
                names = [own_names[position]]
                for others in renamed:
                    if "*" in others:  # a star stands for columns whose names are not written
                        names += columns
                    names += others if "*" in own_names else others[position : position + 1]
                # In the outermost query, a table's column wins over an alias of the same name.
                yield value, [n for n in names if whole.parent or fold_name(n) not in columns]


def _own_names(query: exp.Expr) -> list[str]:
    while isinstance(query, exp.SetOperation | exp.Subquery):
        query = query.this
    if isinstance(query, exp.Values):
        return [f"column{n + 1}" for n in range(len(query.expressions[0].expressions))]
    return [value.alias_or_name for value in query.expressions]


def _declared_names(query: exp.Expr) -> list[str]:
    """Return the column list of the CTE or view whose body is this query."""
    if isinstance(query.parent, exp.CTE):
        return query.parent.alias_column_names
    if isinstance(query.parent, exp.Create):
        return [column.name for column in query.parent.this.expressions]
    return []


def _may_carry(value: exp.Expr, carriers: set[str], columns: set[str]) -> bool:
    """Return whether a value may evaluate to a word such as 'now'.

    Operands that are only compared, as in `CASE WHEN a = 'now'`, are skipped, because they do not
    become the value.
    """

    def is_test(node: exp.Expr) -> bool:
        in_nullif = isinstance(node.parent, exp.Nullif) and node.arg_key == "expression"
        in_when = isinstance(node.parent, exp.If) and node.arg_key == "this"
        return in_nullif or in_when or isinstance(node, exp.Predicate | exp.Where)

    for node in filterfalse(is_test, value.walk(prune=is_test)):
        if isinstance(node, exp.Column) and node.name.lower() in carriers:
            return True
        if isinstance(node, exp.Star) and not isinstance(node.parent, exp.Count) and carriers:
            return True
        is_text = isinstance(node, exp.Literal) or (
            isinstance(node, exp.Identifier) and node.quoted and fold_name(node.name) not in columns
        )
        if is_text and node.arg_key != "alias" and _CLOCK_TEXT.search(node.name):
            return True
    return False
