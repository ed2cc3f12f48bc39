"""SQL as text: quoting names, and finding where tokens and statements begin and end."""

import re
import sqlite3
import string
from collections.abc import Iterator

_ASCII_LOWER = str.maketrans(string.ascii_uppercase, string.ascii_lowercase)
_TOKEN = re.compile(
    r"""(?P<blank>[ \t\n\r\f\ufeff]+|--[^\n]*|/\*.*?(?:\*/|\Z))
      | (?:'[^']*')+ | (?:"[^"]*")+ | (?:`[^`]*`)+ | \[[^\]]*\] | [\w$\x80-\U0010ffff]+ | .""",
    re.VERBOSE | re.DOTALL,
)


def quote(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def quote_text(text: str) -> str:
    """Return an SQL string literal, for the places in DDL where SQLite accepts no bound value."""
    return "'" + text.replace("'", "''") + "'"


def unquote(token: str) -> str:
    if token[0] == "[":
        return token[1:-1]
    return token[1:-1].replace(token[0] * 2, token[0]) if token[0] in "\"'`" else token


def fold_name(name: str) -> str:
    """Lower-case a name as SQLite compares it: only the ASCII letters change."""
    return name.lower() if name.isascii() else name.translate(_ASCII_LOWER)


def marks(count: int) -> str:
    """Return `count` placeholders, such as `?,?,?`."""
    return ",".join("?" * count)


def tokens(sql: str) -> Iterator[re.Match[str]]:
    """Yield every token except whitespace and comments."""
    return (token for token in _TOKEN.finditer(sql) if not token.lastgroup)


def split_statements(script: str) -> Iterator[str]:
    """Yield each statement, without the comments around it or its closing semicolon."""
    start = end = None
    for token in tokens(script):
        if token[0] != ";":
            start, end = token.start() if start is None else start, token.end()
        elif start is not None and sqlite3.complete_statement(script[start : token.end()]):
            yield script[start:end]
            start = None
    if start is not None:
        yield script[start:end]


def affinity_of(declared: str, *, strict: bool = False) -> str:
    """Return the affinity that SQLite gives a declared type."""
    declared = declared.upper()
    if "INT" in declared:
        return "INTEGER"
    if any(word in declared for word in ("CHAR", "CLOB", "TEXT")):
        return "TEXT"
    if "BLOB" in declared or not declared or (strict and declared == "ANY"):
        return "BLOB"
    return "REAL" if any(word in declared for word in ("REAL", "FLOA", "DOUB")) else "NUMERIC"


def table_options(create_table: str) -> set[str]:
    """Return the tokens from the last closing parenthesis on, such as STRICT, in upper case."""
    return {token[0].upper() for token in tokens(create_table[create_table.rfind(")") :])}
