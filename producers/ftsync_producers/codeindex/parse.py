"""The symbols, references and calls of one Python file."""

import ast
import warnings
from dataclasses import dataclass, field
from importlib.util import decode_source
from pathlib import PurePosixPath

Definition = ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef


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
    inner, nodes = [], list(ast.iter_child_nodes(root))
    while nodes:
        node = nodes.pop()
        if isinstance(node, Definition):
            inner.append(node)
            continue
        if isinstance(node, ast.Name | ast.Attribute) and isinstance(node.ctx, ast.Load):
            symbol.references.add((_last_name(node), "use", node.end_lineno or node.lineno))
        elif isinstance(node, ast.alias):
            symbol.references.add((node.name.rpartition(".")[2], "import", node.lineno))
        elif isinstance(node, ast.Call) and isinstance(node.func, ast.Name | ast.Attribute):
            symbol.calls.add((_last_name(node.func), node.func.end_lineno or node.lineno))
        elif isinstance(node, ast.Assign | ast.AnnAssign) and symbol.type in ("module", "class"):
            for target in node.targets if isinstance(node, ast.Assign) else [node.target]:
                if isinstance(target, ast.Name):
                    qualified = f"{symbol.qualified_name}.{target.id}"
                    symbols.append(
                        Symbol(
                            target.id,
                            qualified,
                            "variable",
                            node.lineno,
                            node.end_lineno or node.lineno,
                        )
                    )
        nodes += ast.iter_child_nodes(node)
    return sorted(inner, key=lambda definition: definition.lineno)


def _last_name(node: ast.Name | ast.Attribute) -> str:
    return node.id if isinstance(node, ast.Name) else node.attr
