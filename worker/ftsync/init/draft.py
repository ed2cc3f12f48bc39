"""A draft is an index definition that is being built up. It renders itself as a TOML section."""

import textwrap
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal

from ftsync.init.names import sql_name, toml, unused
from ftsync_producers.shared.sqlite.sqltext import fold_name
from ftsync_producers.shared.terminal import escape_controls

TITLE_WEIGHT = 5.0

Use = Literal["key", "unindexed", "lists", "html", "weights"]

_USES: dict[Use, str] = {
    "unindexed": "These columns are not searched, but are stored for filters, facets and ordering.",
    "lists": "These columns are lists. Each item can be searched, filtered by and counted.",
    "html": "These columns are searched and shown without their HTML markup.",
}


@dataclass
class Draft:
    name: str
    source: str
    """The FROM clause, in which the entities' table has the alias `t`."""
    outputs: dict[str, str] = field(default_factory=dict)
    """Maps each output column to its SQL expression."""
    conditions: list[str] = field(default_factory=list)
    uses: dict[Use, list[str]] = field(default_factory=dict)
    comments: list[str] = field(default_factory=list)
    """Comments that are written above the query."""
    cautions: list[str] = field(default_factory=list)
    """The comments that the user must read before dropping the old FTS5 table."""
    options: dict[str, tuple[str, str]] = field(default_factory=dict)
    """Maps each other config key to its value and the comment that explains it."""
    tables: set[str] = field(default_factory=set)
    """The folded names of the tables that the index takes text from."""
    texts: list[str] = field(default_factory=list)
    """A sample of the indexed text, from which to guess the language."""
    locales: list[str] = field(default_factory=list)
    """The locales of a localized index, commonest first."""

    def add(self, name: str, expression: str, *uses: Use) -> None:
        """Add an output column. Its name gets a suffix if it is taken, or if FTS5 would refuse it."""
        table = self.options.get("table", (f"{self.name}_fts",))[0]
        name = unused(name, {"rank", "rowid", *map(fold_name, (table, *self.outputs))})
        self.outputs[name] = expression
        for use in uses:
            self.uses.setdefault(use, []).append(name)

    def comment(self, text: str) -> None:
        if text not in self.comments:
            self.comments.append(text)

    def caution(self, text: str) -> None:
        self.comment(text)
        self.cautions.append(text)

    @property
    def query(self) -> str:
        key = self.uses["key"]
        names = [*key, *(name for name in self.outputs if name not in key)]
        columns = [_aliased(self.outputs[name], name) for name in names]
        indented = ",\n".join(columns).replace("\n", "\n       ")
        selected = indented if self._can_indent else ", ".join(columns)
        where = f"WHERE {' AND '.join(self.conditions)}\n" if self.conditions else ""
        return f"SELECT {selected}\nFROM {self.source}\n{where}"

    @property
    def _can_indent(self) -> bool:
        """False if a quoted name or a literal contains a line break, which indenting would alter."""
        return all(
            part.count("'") % 2 == part.count('"') % 2 == 0
            for name, expression in self.outputs.items()
            for part in f"{expression} {sql_name(name)}".split("\n")
        )

    def lines(self) -> Iterator[str]:
        query, key = self.query, self.uses["key"]
        yield f"[indexes.{_toml_key(self.name)}]"
        for text in self.comments:
            yield from _comment_lines(text)
        is_literal = "'''" not in query and query.replace("\n", "").isprintable()
        yield "query = " + (f"'''\n{query}'''" if is_literal else toml(query))
        yield f"key = {toml(key[0] if len(key) == 1 else key)}"
        for use, why in _USES.items():
            if names := self.uses.get(use):
                yield from (f"# {why}", f"{use} = {toml(names)}")
        if names := self.uses.get("weights"):
            weights = ", ".join(f"{_toml_key(name)} = {TITLE_WEIGHT}" for name in names)
            yield from ("# A match in the title counts for more.", f"weights = {{ {weights} }}")
        for option, (value, why) in self.options.items():
            yield from (*_comment_lines(why), f"{option} = {toml(value)}")
        yield "# Searches tolerate typos, extra words and a half-typed last word."
        yield 'match = "best"'


def _aliased(expression: str, name: str) -> str:
    alias = sql_name(name)
    return expression if expression == f"t.{alias}" else f"{expression} AS {alias}"


def _comment_lines(text: str) -> list[str]:
    return textwrap.wrap(escape_controls(text), 100, initial_indent="# ", subsequent_indent="# ")


def _toml_key(name: str) -> str:
    return name if name.isascii() and name.isidentifier() else toml(name)
