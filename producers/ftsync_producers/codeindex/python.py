"""Extracting the symbols, references and calls of one Python file."""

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
_NOT_ENTERED = ast.Expr | ast.Return | ast.Assign | ast.AnnAssign | Definition


@dataclass(eq=False)
class _Symbol(Symbol):
    parent: "_Symbol | None"
    node: Body | None
    """None for a variable."""

    @cached_property
    def scope(self) -> Scope:
        return Scope(self.node) if self.node else Scope(ast.Module([], []))

    @property
    def prefix(self) -> str:
        """The prefix of this symbol's names in `Bindings`: `Class.` or `function/`, with its parents'."""
        if not self.parent:
            return ""
        return f"{self.parent.prefix}{self.name}{'.' if self.type == 'class' else '/'}"

    def surroundings(self) -> str:
        return self.parent.visible_names if self.parent and self.node else ""

    @cached_property
    def visible_names(self) -> str:
        """For hashing: the local names that nested definitions can see, and what they are bound to."""
        if not self.parent:
            return ""
        bound = sorted((n, str(self._reference_to(n))) for n in self.scope.bound)
        others = sorted(self.scope.shadowed | self.scope.globals)
        return f"{self.parent.visible_names}{bound}{others}"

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
        # Decorators, defaults, annotations and bases are evaluated in the enclosing scope.
        for nodes, owner in ((self.scope.header, self.parent or self), (self.scope.body, self)):
            for node in nodes:
                if isinstance(node, ast.Import | ast.ImportFrom):
                    for alias in node.names:
                        name = alias.name.rpartition(".")[2]
                        yield Mention(name, "import", alias.lineno, alias_reference(node, alias))
                    continue
                kind, named = ("call", node.func) if isinstance(node, ast.Call) else ("use", node)
                if isinstance(named, ast.Name | ast.Attribute) and isinstance(named.ctx, ast.Load):
                    name = named.id if isinstance(named, ast.Name) else named.attr
                    reference = owner._resolve(named, self.scope.shadowed)
                    yield Mention(name, kind, named.end_lineno or named.lineno, reference)

    def _resolve(self, node: ast.expr, shadowed: set[str]) -> str | None:
        if isinstance(node, ast.Attribute):
            return extended(self._resolve(node.value, shadowed), node.attr)
        if not isinstance(node, ast.Name) or node.id in shadowed:
            return None
        symbol = self
        while symbol.parent and node.id not in symbol.scope.globals:
            if node.id in symbol.scope.bound:
                if symbol.type != "class":
                    return symbol._reference_to(node.id)
                # In a class body, the name refers to an outer scope until the class binds it.
                if symbol is self:
                    return None
            symbol = symbol.parent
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
    symbols = [_Symbol(PurePosixPath(path).stem, "module", 1, len(lines), lines, None, tree)]
    scopes, rebound = [], set[str]()
    for symbol in symbols:
        if symbol.node:
            statements = _statements(symbol.node)
            members = _members(symbol, statements)
            symbol.definitions = [member for member in members if member.node]
            symbols += members
            if members or any(isinstance(s, ast.Import | ast.ImportFrom) for s in statements):
                scopes.append((symbol, members))
            declarations = (s for s in statements if isinstance(s, ast.Global | ast.Nonlocal))
            rebound.update(name for statement in declarations for name in statement.names)
    bindings: Bindings = {}
    for symbol, members in scopes:
        _add_bindings(bindings, symbol, members, rebound)
    return Parsed("python", [*symbols], bindings)


def _add_bindings(
    bindings: Bindings, symbol: _Symbol, members: list[_Symbol], rebound: set[str]
) -> None:
    """Add the names that `symbol` binds. `rebound` are the names declared global or nonlocal anywhere."""
    by_name = {member.name: member for member in members}
    for name, value in symbol.scope.bound.items():
        if symbol.type != "class" and name in rebound:
            value = None
        if value is not None or symbol.type in ("module", "class"):
            target = by_name.get(name) if isinstance(value, ast.AST) else value
            bind(bindings, symbol.prefix + name, target)


def _statements(body: Body) -> list[ast.AST]:
    """Return the statements of one scope, at any depth, except bare expressions, which bind nothing."""
    nodes: list[ast.AST] = [*body.body]
    for node in nodes:
        if not isinstance(node, _NOT_ENTERED):
            nodes += [inside for block in _BLOCKS for inside in getattr(node, block, ())]
    return [node for node in nodes if not isinstance(node, ast.Expr)]


def _members(parent: _Symbol, statements: list[ast.AST]) -> list[_Symbol]:
    """Return the definitions directly inside `parent`, and the variables of a module or class."""
    members = []
    has_variables = parent.type in ("module", "class")

    def add(name: str, kind: str, start: int, end: int | None, node: Body | None = None) -> None:
        members.append(_Symbol(name, kind, start, end or start, parent.file_lines, parent, node))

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
