"""Finding the names that one Python module, class or function binds."""

import ast
from collections.abc import Iterable
from typing import get_args

Definition = ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef
Body = ast.Module | Definition

_NOT_ENTERED = (ast.Name, ast.Constant, ast.Import, ast.ImportFrom, *get_args(Definition))


class Scope:
    def __init__(self, node: Body) -> None:
        self.body = _own_nodes(node.body)
        statements = set(node.body)
        self.header = _own_nodes(n for n in ast.iter_child_nodes(node) if n not in statements)
        self.bound: dict[str, ast.AST | str | None] = {}
        """For each name, the node that defines or assigns it, or the reference that it imports.
        None if the value is unknown, as for a parameter or a name that is bound twice.
        """
        self.shadowed: set[str] = set()
        """The names that a lambda, a comprehension or a type parameter binds anywhere in this scope."""
        self.globals: set[str] = set()
        self._is_function = isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef)
        for part in self.header:
            if isinstance(part, ast.arg):
                self._bind(part.arg, None)
            elif isinstance(part, ast.comprehension | ast.Lambda):
                self._note(part)
        for parameter in getattr(node, "type_params", ()):
            self.shadowed.add(parameter.name)
            self._bind(parameter.name, None)
        for part in self.body:
            self._note(part)

    def _note(self, node: ast.AST) -> None:
        if isinstance(node, ast.Name):
            if not isinstance(node.ctx, ast.Load):
                self._bind(node.id, None if self._is_function else node)
        elif isinstance(node, Definition):
            self._bind(node.name, node)
        elif isinstance(node, ast.Import | ast.ImportFrom):
            self._note_import(node)
        elif isinstance(node, ast.comprehension):
            self.shadowed |= {n.id for n in ast.walk(node.target) if isinstance(n, ast.Name)}
        elif isinstance(node, ast.Lambda):
            self.shadowed |= {n.arg for n in ast.walk(node.args) if isinstance(n, ast.arg)}
        elif isinstance(node, ast.Global):
            self.globals.update(node.names)
        elif isinstance(node, ast.ExceptHandler | ast.MatchAs | ast.MatchStar) and node.name:
            self._bind(node.name, None)
        elif isinstance(node, ast.MatchMapping) and node.rest:
            self._bind(node.rest, None)

    def _note_import(self, node: ast.Import | ast.ImportFrom) -> None:
        for alias in node.names:
            if alias.name == "*":  # a star import may replace any name that is bound so far
                self.bound = dict.fromkeys([*self.bound, "*"])
            elif isinstance(node, ast.Import) and not alias.asname:
                package = alias.name.partition(".")[0]
                self._bind(package, f"{package}:")
            else:
                self._bind(alias.asname or alias.name, alias_reference(node, alias))

    def _bind(self, name: str, value: ast.AST | str | None) -> None:
        self.bound[name] = value if self.bound.get(name, value) == value else None


def alias_reference(node: ast.Import | ast.ImportFrom, alias: ast.alias) -> str | None:
    if isinstance(node, ast.Import):
        return f"{alias.name}:"
    return None if alias.name == "*" else f"{'.' * node.level}{node.module or ''}:{alias.name}"


def _own_nodes(roots: Iterable[ast.AST]) -> list[ast.AST]:
    """Return the nodes in source order. A nested definition is listed, but not the nodes inside it."""
    nodes, stack = [], [*roots][::-1]
    while stack:
        nodes.append(node := stack.pop())
        if not isinstance(node, _NOT_ENTERED):
            stack += [*ast.iter_child_nodes(node)][::-1]
    return nodes
