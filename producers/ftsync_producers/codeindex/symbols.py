"""The result of parsing one file, in any language.

A *reference* says what a name refers to, as `module:dotted.names`. The module is spelled as the
file imports it, and is empty for the file itself. After `from a.b import C`, for example, the
import has the reference `a.b:C`, and a use of `C.d` has the reference `:C.d`.
"""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple


class Mention(NamedTuple):
    """One use, import or call of a name."""

    name: str
    kind: str
    """"use", "import" or "call"."""
    line: int
    reference: str | None
    """None if the file alone does not determine what the name refers to."""


@dataclass(eq=False)
class Symbol(ABC):
    """A module, class, function, method or variable.

    The details are computed on request, since an edit leaves most of a file's symbols unchanged.
    """

    name: str
    type: str
    start_line: int
    end_line: int
    file_lines: list[str]
    parent: "Symbol | None"
    definitions: list["Symbol"] = field(default_factory=list, init=False)
    """The functions and classes that are defined directly inside this symbol."""

    @property
    def qualified_name(self) -> str:
        return f"{self.parent.qualified_name}.{self.name}" if self.parent else self.name

    def source_hash(self, salt: str) -> str:
        """Hash everything that the symbol's rows depend on, except its position in the file."""
        lines = self.file_lines[self.start_line - 1 : self.end_line]
        source = "\n".join([salt, self.type, self.surroundings(), *lines])
        return hashlib.blake2b(source.encode(), digest_size=8).hexdigest()

    def content(self) -> str:
        """Return the symbol's source, without its docstring or its nested definitions."""
        if self.type == "variable":
            return ""
        left_out = [(inner.start_line, inner.end_line) for inner in self.definitions]
        lines, position = [], self.start_line - 1
        for start, end in sorted([*left_out, *self.docstring_lines()]):
            lines += self.file_lines[position : start - 1]
            position = end
        lines += self.file_lines[position : self.end_line]
        return "\n".join(filter(str.strip, lines)).strip()

    def docstring_lines(self) -> list[tuple[int, int]]:
        return []

    @abstractmethod
    def surroundings(self) -> str:
        """Return, for hashing, everything outside the symbol's lines that its rows depend on."""

    @abstractmethod
    def signature(self) -> str | None: ...

    @abstractmethod
    def documentation(self) -> str | None: ...

    @abstractmethod
    def mentions(self) -> Iterable[Mention]:
        """Yield the names that the symbol's code mentions, outside its nested definitions."""


Bindings = dict[str, Symbol | str | None]
"""What each of a file's names is bound to: a symbol, a reference, or None if that is uncertain.

A class's member is named `Class.member`. A name with a slash cannot be reached from other files.
"""


class Parsed(NamedTuple):
    language: str
    symbols: list[Symbol]
    bindings: Bindings


def bind(bindings: Bindings, name: str, value: Symbol | str | None) -> None:
    """Bind a name. A name that is bound to two different values becomes uncertain (None)."""
    bindings[name] = value if bindings.get(name, value) == value else None


def extended(reference: str | None, name: str) -> str | None:
    """Return the reference to the member `name` of whatever `reference` refers to."""
    return reference and (reference + name if reference.endswith(":") else f"{reference}.{name}")
