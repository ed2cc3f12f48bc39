"""One index while it is being put together, and its text in the config."""

import textwrap
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal

from ftsync.init.names import sql_name, toml, unused
from ftsync_producers.shared.sqlite.sqltext import fold_name
from ftsync_producers.shared.terminal import inert

TITLE_WEIGHT = 5.0

Use = Literal["key", "unindexed", "lists", "html", "weights"]

_USES: dict[Use, str] = {
    "unindexed": "Kept for filters, facets and ordering, and not searched.",
    "lists": "Each item is searched, and can be filtered and counted.",
    "html": "Searched and shown without their markup.",
}


@dataclass
class Draft:
    name: str
    source: str
    """What follows FROM. The table of the entities goes by `t`."""
    outputs: dict[str, str] = field(default_factory=dict)
    """Each column's expression."""
    conditions: list[str] = field(default_factory=list)
    uses: dict[Use, list[str]] = field(default_factory=dict)
    comments: list[str] = field(default_factory=list)
    """On the query."""
    cautions: list[str] = field(default_factory=list)
    """Those of the comments that must be read before the old table is retired."""
    options: dict[str, tuple[str, str]] = field(default_factory=dict)
    """Other keys of the config: each one's value, and why."""
    tables: set[str] = field(default_factory=set)
    """The folded names of those whose text it holds."""
    texts: list[str] = field(default_factory=list)
    """A sample of that text."""
    locales: list[str] = field(default_factory=list)
    """Where all of that text is in translations: their locales, commonest first."""

    def add(self, name: str, expression: str, *uses: Use) -> str:
        """Returns the name that the column got, since FTS5 refuses some."""
        table = self.options.get("table", (f"{self.name}_fts",))[0]
        name = unused(name, {"rank", "rowid", *map(fold_name, (table, *self.outputs))})
        self.outputs[name] = expression
        for use in uses:
            self.uses.setdefault(use, []).append(name)
        return name

    def comment(self, text: str) -> None:
        if text not in self.comments:
            self.comments.append(text)

    def caution(self, text: str) -> None:
        self.comment(text)
        self.cautions.append(text)

    @property
    def query(self) -> str:
        key = self.uses["key"]
        columns = [
            expression
            if expression == f"t.{sql_name(name)}"
            else f"{expression} AS {sql_name(name)}"
            for name in (*key, *(name for name in self.outputs if name not in key))
            for expression in [self.outputs[name]]
        ]
        listed = (
            ",\n".join(columns).replace("\n", "\n       ") if self._is_plain else ", ".join(columns)
        )
        where = f"WHERE {' AND '.join(self.conditions)}\n" if self.conditions else ""
        return f"SELECT {listed}\nFROM {self.source}\n{where}"

    @property
    def _is_plain(self) -> bool:
        """Indenting would change a name or a literal that has a line break in it."""
        return all(
            part.count("'") % 2 == part.count('"') % 2 == 0
            for name, expression in self.outputs.items()
            for part in f"{expression} {sql_name(name)}".split("\n")
        )

    def lines(self) -> Iterator[str]:
        query, key = self.query, self.uses["key"]
        yield f"[indexes.{_toml_key(self.name)}]"
        for text in self.comments:
            yield from comment_lines(text)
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
            yield from (*comment_lines(why), f"{option} = {toml(value)}")
        yield "# Forgives typos, extra words and a half-typed last word."
        yield 'match = "best"'


def comment_lines(text: str) -> list[str]:
    return textwrap.wrap(inert(text), 100, initial_indent="# ", subsequent_indent="# ")


def _toml_key(name: str) -> str:
    return name if name.isascii() and name.isidentifier() else toml(name)
