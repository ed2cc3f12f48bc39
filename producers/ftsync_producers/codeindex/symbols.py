"""What a parser of any language makes of one file.

A *reference* is `module:dotted.names`, where the module is spelled as the file imports it, and is
empty for the file itself.
"""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple


class Mention(NamedTuple):
    name: str
    kind: str
    """"use", "import" or "call"."""
    line: int
    reference: str | None
    """None where the file does not say for certain what is meant."""


@dataclass(eq=False)
class Symbol(ABC):
    """The rest is worked out on request, since an edit leaves most of a file's symbols alone."""

    name: str
    type: str
    start_line: int
    end_line: int
    file_lines: list[str]
    parent: "Symbol | None"
    definitions: list["Symbol"] = field(default_factory=list, init=False)
    """The functions and classes directly inside it."""

    @property
    def qualified_name(self) -> str:
        return f"{self.parent.qualified_name}.{self.name}" if self.parent else self.name

    def source_hash(self, salt: str) -> str:
        """While this stays the same, so does all but its place in the file."""
        lines = self.file_lines[self.start_line - 1 : self.end_line]
        source = "\n".join([salt, self.type, self.surroundings(), *lines])
        return hashlib.blake2b(source.encode(), digest_size=8).hexdigest()

    def content(self) -> str:
        """Its own source, without its docstring or the definitions inside it."""
        if self.type == "variable":
            return ""
        left_out = [(inner.start_line, inner.end_line) for inner in self.definitions]
        own, position = [], self.start_line - 1
        for start, end in sorted([*left_out, *self.docstring_lines()]):
            own += self.file_lines[position : start - 1]
            position = end
        own += self.file_lines[position : self.end_line]
        return "\n".join(filter(str.strip, own)).strip()

    def docstring_lines(self) -> list[tuple[int, int]]:
        return []

    @abstractmethod
    def surroundings(self) -> str:
        """All that it depends on outside its own lines."""

    @abstractmethod
    def signature(self) -> str | None: ...

    @abstractmethod
    def documentation(self) -> str | None: ...

    @abstractmethod
    def mentions(self) -> Iterable[Mention]:
        """What its own code names."""


Bindings = dict[str, Symbol | str | None]
"""What each name stands for: a symbol, a reference, or None if that is not certain.

A class's member is `Class.member`. A name with a slash cannot be reached from other files.
"""


class Parsed(NamedTuple):
    language: str
    symbols: list[Symbol]
    bindings: Bindings


def bind(bindings: Bindings, name: str, value: Symbol | str | None) -> None:
    """A name that stands for two things stands for neither."""
    bindings[name] = value if bindings.get(name, value) == value else None


def extended(reference: str | None, name: str) -> str | None:
    """The reference to a member of what `reference` leads to."""
    return reference and (reference + name if reference.endswith(":") else f"{reference}.{name}")
