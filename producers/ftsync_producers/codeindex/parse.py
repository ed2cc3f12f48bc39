"""The symbols, references and calls of one Python file."""

import ast
import hashlib
import warnings
from dataclasses import dataclass, field
from importlib.util import decode_source
from pathlib import PurePosixPath
from typing import get_args

Definition = ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef
Body = ast.Module | Definition

_BLOCKS = ("body", "orelse", "finalbody", "handlers", "cases")
_SIMPLE = (ast.Expr, ast.Return, ast.Assign, ast.AnnAssign)
_NOT_ENTERED = (ast.Name, ast.Constant, *get_args(Definition))


@dataclass(slots=True)
class Symbol:
    """The rest is worked out on request, since an edit leaves most of a file's symbols alone."""

    name: str
    qualified_name: str
    type: str
    start_line: int
    end_line: int
    file_lines: list[str]
    node: Body | None = None
    """None for a variable."""
    definitions: list["Symbol"] = field(default_factory=list)
    """The functions and classes directly inside it."""

    def source_hash(self) -> str:
        """While this stays the same, so does all but its place in the file."""
        source = "\n".join([self.type, *self.file_lines[self.start_line - 1 : self.end_line]])
        return hashlib.blake2b(source.encode(), digest_size=8).hexdigest()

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

    def content(self) -> str:
        """Its own source, without its docstring or the definitions inside it."""
        if self.node is None:
            return ""
        left_out = [(inner.start_line, inner.end_line) for inner in self.definitions]
        if ast.get_docstring(self.node, clean=False):
            first = self.node.body[0]
            if not self.file_lines[first.lineno - 1][: first.col_offset].strip():
                left_out.append((first.lineno, first.end_lineno or first.lineno))
        own, position = [], self.start_line - 1
        for start, end in sorted(left_out):
            own += self.file_lines[position : start - 1]
            position = end
        own += self.file_lines[position : self.end_line]
        return "\n".join(filter(str.strip, own)).strip()

    def mentions(self) -> set[tuple[str, str, int]]:
        """What its own code names: the name, "use", "import" or "call", and the line within it."""
        found, nodes = set(), list(ast.iter_child_nodes(self.node)) if self.node else []
        for node in nodes:
            if isinstance(node, ast.Name | ast.Attribute) and isinstance(node.ctx, ast.Load):
                found.add((_last_name(node), "use", node.end_lineno or node.lineno))
            elif isinstance(node, ast.Call) and isinstance(node.func, ast.Name | ast.Attribute):
                found.add((_last_name(node.func), "call", node.func.end_lineno or node.lineno))
            elif isinstance(node, ast.alias):
                found.add((node.name.rpartition(".")[2], "import", node.lineno))
            if not isinstance(node, _NOT_ENTERED):
                nodes += ast.iter_child_nodes(node)
        return {(name, kind, line - self.start_line) for name, kind, line in found}


def parse(path: str, data: bytes) -> list[Symbol]:
    """Raises SyntaxError, ValueError or RecursionError for a file that is not Python."""
    source = decode_source(data)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        tree = ast.parse(source)
    lines, name = source.split("\n"), PurePosixPath(path).stem
    symbols = [Symbol(name, name, "module", 1, len(lines), lines, tree)]
    for symbol in symbols:
        if symbol.node:
            members = _members(symbol, symbol.node)
            symbol.definitions = [member for member in members if member.node]
            symbols += members
    return symbols


def _members(parent: Symbol, body: Body) -> list[Symbol]:
    """The definitions directly inside `parent`, and the variables of a module or class."""
    members = []
    has_variables = parent.type in ("module", "class")

    def add(name: str, kind: str, start: int, end: int | None, node: Body | None = None) -> None:
        qualified = f"{parent.qualified_name}.{name}"
        members.append(Symbol(name, qualified, kind, start, end or start, parent.file_lines, node))

    statements: list[ast.AST] = [*body.body]
    for node in statements:
        if not isinstance(node, _SIMPLE):
            if isinstance(node, Definition):
                start = min(part.lineno for part in (node, *node.decorator_list))
                add(node.name, _type_of(node, parent), start, node.end_lineno, node)
            else:
                statements += [inside for block in _BLOCKS for inside in getattr(node, block, ())]
        elif has_variables and isinstance(node, ast.Assign | ast.AnnAssign):
            for target in node.targets if isinstance(node, ast.Assign) else [node.target]:
                if isinstance(target, ast.Name):
                    add(target.id, "variable", node.lineno, node.end_lineno)
    return sorted(members, key=lambda member: member.start_line)


def _type_of(node: Definition, parent: Symbol) -> str:
    if isinstance(node, ast.ClassDef):
        return "class"
    return "method" if parent.type == "class" else "function"


def _last_name(node: ast.Name | ast.Attribute) -> str:
    return node.id if isinstance(node, ast.Name) else node.attr
