"""The symbols, references and calls of one Python file."""

import ast
import hashlib
import warnings
from dataclasses import dataclass
from importlib.util import decode_source
from pathlib import PurePosixPath
from typing import get_args

Definition = ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef

_BLOCKS = ("body", "orelse", "finalbody", "handlers", "cases")
_SIMPLE = (ast.Expr, ast.Assign, ast.AnnAssign, ast.Return)
_NOT_ENTERED = (ast.Name, ast.Constant, *get_args(Definition))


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
    source_hash: str = ""
    """Of all its lines. While this stays the same, so do its mentions."""
    node: ast.AST | None = None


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
        inner = [
            (child, _define(child, symbol)) for child in _read_statements(node, symbol, symbols)
        ]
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
        whole = "\n".join(lines[symbol.start_line - 1 : symbol.end_line]).encode()
        symbol.node, symbol.source_hash = node, hashlib.blake2b(whole, digest_size=8).hexdigest()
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


def _read_statements(
    root: ast.Module | Definition, symbol: Symbol, symbols: list[Symbol]
) -> list[Definition]:
    """Add the variables that `root` assigns, and return the definitions directly inside it."""
    inner: list[Definition] = []
    statements: list[ast.AST] = [*root.body]
    for node in statements:
        if isinstance(node, Definition):
            inner.append(node)
        elif not isinstance(node, _SIMPLE):
            statements += [inside for block in _BLOCKS for inside in getattr(node, block, ())]
        elif symbol.type in ("module", "class") and isinstance(node, ast.Assign | ast.AnnAssign):
            symbols += _variables(node, symbol)
    return sorted(inner, key=lambda definition: definition.lineno)


def mentions(symbol: Symbol) -> set[tuple[str, str, int]]:
    """What a symbol's own code names: the name, "use", "import" or "call", and the line within it."""
    found, nodes = set(), list(ast.iter_child_nodes(symbol.node)) if symbol.node else []
    for node in nodes:
        if isinstance(node, ast.Name | ast.Attribute) and isinstance(node.ctx, ast.Load):
            found.add((_last_name(node), "use", node.end_lineno or node.lineno))
        elif isinstance(node, ast.Call) and isinstance(node.func, ast.Name | ast.Attribute):
            found.add((_last_name(node.func), "call", node.func.end_lineno or node.lineno))
        elif isinstance(node, ast.alias):
            found.add((node.name.rpartition(".")[2], "import", node.lineno))
        if not isinstance(node, _NOT_ENTERED):
            nodes += ast.iter_child_nodes(node)
    return {(name, kind, line - symbol.start_line) for name, kind, line in found}


def _variables(node: ast.Assign | ast.AnnAssign, parent: Symbol) -> list[Symbol]:
    targets = node.targets if isinstance(node, ast.Assign) else [node.target]
    names = [target.id for target in targets if isinstance(target, ast.Name)]
    lines = node.lineno, node.end_lineno or node.lineno
    return [Symbol(name, f"{parent.qualified_name}.{name}", "variable", *lines) for name in names]


def _last_name(node: ast.Name | ast.Attribute) -> str:
    return node.id if isinstance(node, ast.Name) else node.attr
