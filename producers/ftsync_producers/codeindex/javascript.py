"""Extracting the symbols, references and calls of one JavaScript or TypeScript file, with tree-sitter."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import PurePosixPath

import tree_sitter_javascript
import tree_sitter_typescript
from tree_sitter import Language, Node, Parser

from ftsync_producers.codeindex.javascript_scopes import (
    VARIABLE_LISTS,
    assigned_names,
    declared_names,
    definition_type,
    module_bindings,
    text,
    walk,
)
from ftsync_producers.codeindex.symbols import Mention, Parsed, Symbol, extended

# A file with a longer line is taken for a minified bundle. Each symbol would store the whole line.
MAX_LINE_CHARACTERS = 5000

_NAMES = ("identifier", "type_identifier", "shorthand_property_identifier")
_MEMBERS = {
    "member_expression": ("object", "property"),
    "nested_type_identifier": ("module", "name"),
}
_CALLS = {"call_expression": "function", "new_expression": "constructor"}


@dataclass(eq=False)
class _Symbol(Symbol):
    parent: "_Symbol | None"
    node: Node

    @cached_property
    def nodes(self) -> list[Node]:
        """The symbol's syntax nodes. A nested definition is listed, but not the nodes inside it."""
        if self.type == "variable":
            return []
        return list(walk(self.node, lambda node: definition_type(node) not in (None, "variable")))

    @cached_property
    def declared(self) -> list[Node]:
        """The names declared anywhere in the symbol's code. Block scopes are not told apart."""
        return [name for node in self.nodes[1:] for name in declared_names(node)]

    @cached_property
    def hidden(self) -> set[str]:
        """The local names that may hide a module-level name inside this symbol."""
        return self.parent.hidden | set(map(text, self.declared)) if self.parent else set()

    def surroundings(self) -> str:
        return f"{sorted(self.parent.hidden) if self.parent else ''}{self.documentation()}"

    def signature(self) -> str | None:
        function = self.node.child_by_field_name("value") or self.node
        if self.type in ("module", "variable") or not self.node.text:
            return None
        body = function.child_by_field_name("body")
        head = self.node.text[: body.start_byte - self.node.start_byte] if body else self.node.text
        return " ".join(head.decode().split()).removesuffix(" =>")

    def documentation(self) -> str | None:
        comment = _statement(self.node).prev_named_sibling
        if not comment or comment.type != "comment" or not text(comment).startswith("/**"):
            return None
        return re.sub(r"(?m)^[ \t]*\* ?", "", text(comment)[3:-2]).strip() or None

    def mentions(self) -> Iterator[Mention]:
        own_name = self.node.child_by_field_name("name")
        declared = {node.id for node in (*self.declared, own_name) if node}
        for node in self.nodes:
            if node.type in ("import_clause", "import_specifier", "namespace_import"):
                for local in declared_names(node):
                    name = text(node.child_by_field_name("name") or local)
                    yield Mention(name, "import", _line(local), f":/{text(local)}")
                    declared.update(child.id for child in node.named_children)
                continue
            is_call = node.type in _CALLS
            named = node.child_by_field_name(_CALLS[node.type]) if is_call else node
            last = named and (_parts(named)[1] if named.type in _MEMBERS else named)
            if named and last and last.id not in declared and _is_name(named):
                kind = "call" if is_call else "use"
                yield Mention(text(last), kind, _line(last), self._resolve(named))

    def _resolve(self, node: Node | None) -> str | None:
        if node and node.type in _MEMBERS:
            owner, member = _parts(node)
            return extended(self._resolve(owner), text(member)) if member else None
        is_known = node and node.type in _NAMES and text(node) not in self.hidden
        return f":/{text(node)}" if node and is_known else None


def parse(path: str, data: bytes) -> Parsed:
    """Parse a file in the language of its suffix. Raises SyntaxError or ValueError if that fails."""
    file, lines = PurePosixPath(path), data.decode().replace("\r\n", "\n").split("\n")
    if max(map(len, lines)) > MAX_LINE_CHARACTERS:
        raise ValueError(f"it is minified, with a line of over {MAX_LINE_CHARACTERS:,} characters")
    root = Parser(_grammar(file.suffix)).parse(data).root_node
    if root.has_error:
        faults = (node for node in walk(root) if node.is_error or node.is_missing)
        raise SyntaxError(f"invalid syntax at line {_line(next(faults, root))}")
    symbols = [_Symbol(file.stem, "module", 1, len(lines), lines, None, root)]
    for parent in symbols:
        for node in parent.nodes[1:]:
            kind = definition_type(node)
            if kind and (kind != "variable" or _statement(node).parent == root):
                name_node = node.child_by_field_name("name") or node.child_by_field_name("property")
                start, end = _line(_statement(node)), node.end_point.row + 1
                name = text(name_node) if name_node else "default"
                symbol = _Symbol(name, kind, start, end, lines, parent, node)
                symbols.append(symbol)
                parent.definitions += [symbol] if kind != "variable" else []
    by_node: dict[int, Symbol] = {symbol.node.id: symbol for symbol in symbols}
    bindings = module_bindings(root, by_node, symbols[0].declared, assigned_names(root))
    return Parsed("typescript" if "t" in file.suffix else "javascript", [*symbols], bindings)


@cache
def _grammar(suffix: str) -> Language:
    if suffix == ".tsx":
        return Language(tree_sitter_typescript.language_tsx())
    if "t" in suffix:
        return Language(tree_sitter_typescript.language_typescript())
    return Language(tree_sitter_javascript.language())


def _statement(node: Node) -> Node:
    """Return the whole statement of a definition, with any `export` and `const` before it."""
    while node.parent and node.parent.type in (*VARIABLE_LISTS, "export_statement"):
        node = node.parent
    return node


def _parts(member: Node) -> tuple[Node | None, Node | None]:
    owner, name = _MEMBERS[member.type]
    return member.child_by_field_name(owner), member.child_by_field_name(name)


def _is_name(node: Node) -> bool:
    """Whether a node is a name to record. In the type `a.B`, only the whole counts, and not `B`."""
    is_part = node.type == "type_identifier" and node.parent and node.parent.type in _MEMBERS
    return node.type in (*_NAMES, *_MEMBERS) and not is_part


def _line(node: Node) -> int:
    return node.start_point.row + 1
