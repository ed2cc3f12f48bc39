"""The symbols, references and calls of one Python file."""

import ast
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from importlib.util import decode_source
from pathlib import PurePosixPath

from ftsync_producers.codeindex.python_scopes import Body, Definition, Scope, alias_reference
from ftsync_producers.codeindex.symbols import Bindings, Mention, Parsed, Symbol, bind, extended

_BLOCKS = ("body", "orelse", "finalbody", "handlers", "cases")
_NO_OWN_BLOCKS = ast.Expr | ast.Return | ast.Assign | ast.AnnAssign | Definition


@dataclass(eq=False)
class _Symbol(Symbol):
    node: Body | None
    """None for a variable."""
    outer: "_Symbol | None"

    @cached_property
    def scope(self) -> Scope:
        return Scope(self.node) if self.node else Scope(ast.Module([], []))

    @property
    def prefix(self) -> str:
        """What the names that it binds begin with."""
        if not self.outer:
            return ""
        return f"{self.outer.prefix}{self.name}{'.' if self.type == 'class' else '/'}"

    def surroundings(self) -> str:
        return self.outer.visible_names if self.outer and self.node else ""

    @cached_property
    def visible_names(self) -> str:
        """The names that hide the module's from what is defined inside it, and what they stand for."""
        if not self.outer:
            return ""
        own = sorted((n, str(self._reference_to(n))) for n in self.scope.bound)
        return f"{self.outer.visible_names}{own}{sorted(self.scope.shadowed | self.scope.globals)}"

    def signature(self) -> str | None:
        node = self.node
        if isinstance(node, ast.ClassDef):
            bases = ", ".join(map(ast.unparse, node.bases))
            return f"class {node.name}({bases})".removesuffix("()")
        if not isinstance(node, Definition):
            return None
        keyword = "async def" if isinstance(node, ast.AsyncFunctionDef) else "def"
        returns = f" -> {ast.unparse(node.returns)}" if node.returns else ""
        return f"{keyword} {node.name}({ast.unparse(node.args)}){returns}"

    def documentation(self) -> str | None:
        text = ast.get_docstring(self.node) if self.node else None
        return text.encode(errors="replace").decode() if text else None

    def docstring_lines(self) -> list[tuple[int, int]]:
        if self.node and ast.get_docstring(self.node, clean=False):
            first = self.node.body[0]
            if not self.file_lines[first.lineno - 1][: first.col_offset].strip():
                return [(first.lineno, first.end_lineno or first.lineno)]
        return []

    def mentions(self) -> Iterator[Mention]:
        # Decorators, defaults, annotations and bases are evaluated where the definition stands.
        for nodes, seen_from in ((self.scope.header, self.outer or self), (self.scope.body, self)):
            for node in nodes:
                if isinstance(node, ast.Import | ast.ImportFrom):
                    for alias in node.names:
                        name = alias.name.rpartition(".")[2]
                        yield Mention(name, "import", alias.lineno, alias_reference(node, alias))
                    continue
                kind, named = ("call", node.func) if isinstance(node, ast.Call) else ("use", node)
                if isinstance(named, ast.Name | ast.Attribute) and isinstance(named.ctx, ast.Load):
                    name = named.id if isinstance(named, ast.Name) else named.attr
                    reference = seen_from._resolve(named, self.scope.shadowed)
                    yield Mention(name, kind, named.end_lineno or named.lineno, reference)

    def _resolve(self, node: ast.expr, shadowed: set[str]) -> str | None:
        if isinstance(node, ast.Attribute):
            return extended(self._resolve(node.value, shadowed), node.attr)
        if not isinstance(node, ast.Name) or node.id in shadowed:
            return None
        symbol = self
        while symbol.outer and node.id not in symbol.scope.globals:
            if node.id in symbol.scope.bound:
                if symbol.type != "class":
                    return symbol._reference_to(node.id)
                if symbol is self:  # Until the class has bound it, the name is another's.
                    return None
            symbol = symbol.outer
        return f":{node.id}"

    def _reference_to(self, name: str) -> str | None:
        return None if self.scope.bound[name] is None else f":{self.prefix}{name}"


def parse(path: str, data: bytes) -> Parsed:
    """Raises SyntaxError, ValueError or RecursionError for a file that is not Python."""
    source = decode_source(data)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        tree = ast.parse(source)
    lines = source.split("\n")
    symbols = [_Symbol(PurePosixPath(path).stem, "module", 1, len(lines), lines, None, tree, None)]
    scopes, rebound = [], set[str]()
    for symbol in symbols:
        if symbol.node:
            statements = _statements(symbol.node)
            members = _members(symbol, statements)
            symbol.definitions = [member for member in members if member.node]
            symbols += members
            if members or any(isinstance(s, ast.Import | ast.ImportFrom) for s in statements):
                scopes.append((symbol, members))
            outer = (s for s in statements if isinstance(s, ast.Global | ast.Nonlocal))
            rebound.update(name for statement in outer for name in statement.names)
    bindings: Bindings = {}
    for symbol, members in scopes:
        _add_bindings(bindings, symbol, members, rebound)
    return Parsed("python", [*symbols], bindings)


def _add_bindings(
    bindings: Bindings, symbol: _Symbol, members: list[_Symbol], rebound: set[str]
) -> None:
    """`rebound` are the names that some function declares global or nonlocal."""
    by_name = {member.name: member for member in members}
    for name, value in symbol.scope.bound.items():
        if symbol.type != "class" and name in rebound:
            value = None
        if value is not None or symbol.type in ("module", "class"):
            meant = by_name.get(name) if isinstance(value, ast.AST) else value
            bind(bindings, symbol.prefix + name, meant)


def _statements(body: Body) -> list[ast.AST]:
    """Its own, less the plain expressions, which are most of them."""
    found: list[ast.AST] = [*body.body]
    for node in found:
        if not isinstance(node, _NO_OWN_BLOCKS):
            found += [inside for block in _BLOCKS for inside in getattr(node, block, ())]
    return [node for node in found if not isinstance(node, ast.Expr)]


def _members(parent: _Symbol, statements: list[ast.AST]) -> list[_Symbol]:
    """The definitions directly inside `parent`, and the variables of a module or class."""
    members = []
    has_variables = parent.type in ("module", "class")

    def add(name: str, kind: str, start: int, end: int | None, node: Body | None = None) -> None:
        lines = parent.file_lines
        members.append(_Symbol(name, kind, start, end or start, lines, parent, node, parent))

    for node in statements:
        if isinstance(node, Definition):
            start = min(part.lineno for part in (node, *node.decorator_list))
            add(node.name, _type_of(node, parent), start, node.end_lineno, node)
        elif has_variables and isinstance(node, ast.Assign | ast.AnnAssign):
            for target in node.targets if isinstance(node, ast.Assign) else [node.target]:
                if isinstance(target, ast.Name):
                    add(target.id, "variable", node.lineno, node.end_lineno)
    return sorted(members, key=lambda member: member.start_line)


def _type_of(node: Definition, parent: Symbol) -> str:
    if isinstance(node, ast.ClassDef):
        return "class"
    return "method" if parent.type == "class" else "function"
