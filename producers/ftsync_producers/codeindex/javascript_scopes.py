"""Finding the names that JavaScript and TypeScript code declares, imports and exports."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping

from tree_sitter import Node

from ftsync_producers.codeindex.symbols import Bindings, Symbol, bind

VARIABLE_LISTS = ("lexical_declaration", "variable_declaration")

_FUNCTIONS = ("arrow_function", "function_expression", "generator_function")
_DECLARATIONS = dict.fromkeys(
    ("function_declaration", "generator_function_declaration"), "function"
)
_DECLARATIONS |= dict.fromkeys(("class_declaration", "abstract_class_declaration"), "class")
_DECLARATIONS |= dict.fromkeys(
    ("interface_declaration", "enum_declaration", "type_alias_declaration"), "class"
)
# For each node type, the field that contains the name or pattern that the node declares.
_DECLARING = dict.fromkeys((*_DECLARATIONS, "variable_declarator", "type_parameter"), "name")
_DECLARING |= dict.fromkeys(("function_expression", "generator_function", "class"), "name")
_DECLARING |= dict.fromkeys(("required_parameter", "optional_parameter"), "pattern")
_DECLARING |= dict.fromkeys(("arrow_function", "catch_clause"), "parameter")
_DECLARING |= {"for_in_statement": "left", "internal_module": "name"}
_ASSIGNING = dict.fromkeys(("assignment_expression", "augmented_assignment_expression"), "left")
_ASSIGNING |= {"update_expression": "argument", "for_in_statement": "left"}
_PATTERN_PARTS = dict.fromkeys(("assignment_pattern", "object_assignment_pattern"), "left")
_PATTERN_PARTS |= {"pair_pattern": "value"}


def text(node: Node) -> str:
    return (node.text or b"").decode()


def walk(root: Node, stops: Callable[[Node], bool] = lambda _: False) -> Iterator[Node]:
    """Yield the nodes in source order. If `stops(node)` is true, skip that node's children."""
    stack = [root]
    while stack:
        yield (node := stack.pop())
        if node is root or not stops(node):
            stack += node.named_children[::-1]


def definition_type(node: Node) -> str | None:
    """Return the type of symbol that a node defines. Interfaces, enums and type aliases are classes."""
    kind = node.type
    if kind in _DECLARATIONS:
        return _DECLARATIONS[kind]
    if kind == "method_definition":
        return "method"
    if kind in ("variable_declarator", "field_definition", "public_field_definition"):
        value, name = node.child_by_field_name("value"), node.child_by_field_name("name")
        is_function = value is not None and value.type in _FUNCTIONS
        if kind != "variable_declarator":
            return "method" if is_function else None
        if name and name.type == "identifier":
            return "function" if is_function else "variable"
    elif kind in (*_FUNCTIONS, "class") and node.parent and node.parent.type == "export_statement":
        return "class" if kind == "class" else "function"
    return None


def declared_names(node: Node) -> Iterator[Node]:
    if node.type in _DECLARING:
        yield from _pattern_names(node.child_by_field_name(_DECLARING[node.type]))
    elif node.type in ("formal_parameters", "import_clause", "namespace_import"):
        for child in node.named_children:
            yield from _pattern_names(child)
    elif node.type == "import_specifier":
        yield node.named_children[-1]


def assigned_names(root: Node) -> set[str]:
    targets = (
        n.child_by_field_name(_ASSIGNING[n.type]) for n in walk(root) if n.type in _ASSIGNING
    )
    return {text(name) for target in targets for name in _pattern_names(target)}


def module_bindings(
    root: Node, symbols: Mapping[int, Symbol], declared: list[Node], assigned: set[str]
) -> Bindings:
    """Return a module's bindings. `symbols` is keyed by node id.

    A top-level name is bound with a leading slash, which hides it from other files. An export is a
    reference to such a name: `export function f` binds `/f` to the symbol, and `f` to `:/f`. A name
    that is declared twice or reassigned is uncertain.
    """
    bindings: Bindings = {}
    for statement in root.named_children:
        source = statement.child_by_field_name("source")
        module = text(source)[1:-1] if source else ""
        if statement.type == "import_statement":
            _bind_imports(bindings, statement, module)
        is_export = statement.type == "export_statement"
        is_default = is_export and any(child.type == "default" for child in statement.children)
        for node in walk(statement, lambda n: n.type not in (*VARIABLE_LISTS, "export_clause")):
            is_declared = node == statement or is_export or statement.type in VARIABLE_LISTS
            if is_declared and (symbol := symbols.get(node.id)):
                _bind_symbol(bindings, symbol, node, symbols)
                if is_export:
                    bind(bindings, "default" if is_default else symbol.name, f":/{symbol.name}")
            elif node.type == "export_specifier":
                name, exported = text(node.named_children[0]), text(node.named_children[-1])
                bind(bindings, exported, f"{module}:{name}" if source else f":/{name}")
            elif node.type == "namespace_export":
                bind(bindings, text(node.named_children[0]), f"{module}:")
            elif node.type == "identifier" and is_default:
                bind(bindings, "default", f":/{text(node)}")
    repeated = {name for name, count in Counter(map(text, declared)).items() if count > 1}
    return bindings | {f"/{name}": None for name in repeated | assigned if f"/{name}" in bindings}


def _bind_imports(bindings: Bindings, statement: Node, module: str) -> None:
    for node in walk(statement):
        for local in declared_names(node):
            by_kind = {"import_clause": "default", "namespace_import": ""}
            name = by_kind.get(node.type, text(node.named_children[0]))
            bind(bindings, f"/{text(local)}", f"{module}:{name}")


def _bind_symbol(
    bindings: Bindings, symbol: Symbol, node: Node, symbols: Mapping[int, Symbol]
) -> None:
    bind(bindings, f"/{symbol.name}", symbol)
    body = node.child_by_field_name("body")
    for member in body.named_children if body and body.type == "class_body" else []:
        if member.id in symbols and any(child.type == "static" for child in member.children):
            bind(bindings, f"/{symbol.name}.{symbols[member.id].name}", symbols[member.id])


def _pattern_names(node: Node | None) -> Iterator[Node]:
    if node is None:
        return
    if node.type in ("identifier", "type_identifier", "shorthand_property_identifier_pattern"):
        yield node
    elif node.type in _PATTERN_PARTS:
        yield from _pattern_names(node.child_by_field_name(_PATTERN_PARTS[node.type]))
    elif node.type in ("object_pattern", "array_pattern", "rest_pattern"):
        for child in node.named_children:
            yield from _pattern_names(child)
