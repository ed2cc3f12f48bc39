"""The symbols, references and calls of one Python file."""

import ast
import warnings
from dataclasses import dataclass, field
from importlib.util import decode_source
from pathlib import PurePosixPath
from typing import Any, get_args

Definition = ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef

_DEFINITIONS = frozenset(get_args(Definition))
_LEAVES = frozenset({ast.Constant, ast.Load, ast.Store, str, int, bool, type(None)})


@dataclass
class Symbol:
    name: str
    qualified_name: str
    type: str
    start_line: int
    end_line: int
    signature: str | None = None
    documentation: str | None = None
    content: str = ""
    """Its own source, without its docstring or the definitions inside it."""
    references: set[tuple[str, str, int]] = field(default_factory=set)
    """Name, kind and line."""
    calls: set[tuple[str, int]] = field(default_factory=set)


def parse(path: str, data: bytes) -> list[Symbol]:
    """Raises SyntaxError, ValueError or RecursionError for a file that is not Python."""
    source = decode_source(data)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        tree = ast.parse(source)
    lines, name = source.split("\n"), PurePosixPath(path).stem
    symbols = [module := Symbol(name, name, "module", 1, len(lines))]
    unread: list[tuple[ast.Module | Definition, Symbol]] = [(tree, module)]
    for node, symbol in unread:
        inner = [(child, _define(child, symbol)) for child in _read_body(node, symbol, symbols)]
        left_out = [(child.start_line, child.end_line) for _, child in inner]
        if documentation := ast.get_docstring(node):
            symbol.documentation = documentation.encode(errors="replace").decode()
            first = node.body[0]
            if not lines[first.lineno - 1][: first.col_offset].strip():
                left_out.append((first.lineno, first.end_lineno or first.lineno))
        skipped = {number for start, end in left_out for number in range(start, end + 1)}
        own = (
            lines[n - 1] for n in range(symbol.start_line, symbol.end_line + 1) if n not in skipped
        )
        symbol.content = "\n".join(line for line in own if line.strip()).strip()
        symbols += [child for _, child in inner]
        unread += inner
    return symbols


def _define(node: Definition, parent: Symbol) -> Symbol:
    if isinstance(node, ast.ClassDef):
        kind, signature = (
            "class",
            f"class {node.name}({', '.join(map(ast.unparse, node.bases))})".removesuffix("()"),
        )
    else:
        kind = "method" if parent.type == "class" else "function"
        returns = f" -> {ast.unparse(node.returns)}" if node.returns else ""
        keyword = "async def" if isinstance(node, ast.AsyncFunctionDef) else "def"
        signature = f"{keyword} {node.name}({ast.unparse(node.args)}){returns}"
    start = min(part.lineno for part in (node, *node.decorator_list))
    return Symbol(
        node.name,
        f"{parent.qualified_name}.{node.name}",
        kind,
        start,
        node.end_lineno or start,
        signature,
    )


def _read_body(root: ast.AST, symbol: Symbol, symbols: list[Symbol]) -> list[Definition]:
    """Note what `root` itself refers to and assigns, and return the definitions directly inside it."""
    inner: list[Definition] = []
    nodes: list[Any] = list(vars(root).values())
    # By exact type and with one list, which is much faster than the `ast` module's own walk.
    for node in nodes:
        kind = type(node)
        if kind in _LEAVES:
            continue
        if kind is list:
            nodes += node
        elif kind is ast.Name or kind is ast.Attribute:
            if type(node.ctx) is ast.Load:
                symbol.references.add((_last_name(node), "use", node.end_lineno))
            if kind is ast.Attribute:
                nodes.append(node.value)
        elif kind in _DEFINITIONS:
            inner.append(node)
        elif kind is ast.alias:
            symbol.references.add((node.name.rpartition(".")[2], "import", node.lineno))
        else:
            if kind is ast.Call and type(node.func) in (ast.Name, ast.Attribute):
                symbol.calls.add((_last_name(node.func), node.func.end_lineno))
            elif kind in (ast.Assign, ast.AnnAssign) and symbol.type in ("module", "class"):
                symbols += _variables(node, symbol)
            nodes += [getattr(node, name) for name in node._fields]
    return sorted(inner, key=lambda definition: definition.lineno)


def _variables(node: ast.Assign | ast.AnnAssign, parent: Symbol) -> list[Symbol]:
    targets = node.targets if isinstance(node, ast.Assign) else [node.target]
    names = [target.id for target in targets if isinstance(target, ast.Name)]
    lines = node.lineno, node.end_lineno or node.lineno
    return [Symbol(name, f"{parent.qualified_name}.{name}", "variable", *lines) for name in names]


def _last_name(node: ast.Name | ast.Attribute) -> str:
    return node.id if isinstance(node, ast.Name) else node.attr
