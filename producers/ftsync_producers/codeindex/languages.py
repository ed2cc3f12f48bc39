"""Choosing the parser for a file."""

from pathlib import PurePosixPath

from ftsync_producers.codeindex import python
from ftsync_producers.codeindex.symbols import Parsed

SUFFIXES = (".py", ".js", ".jsx", ".mjs", ".cjs", ".ts", ".tsx", ".mts", ".cts")


def parse(path: str, data: bytes) -> Parsed:
    """Raises SyntaxError, ValueError or RecursionError for a file that cannot be read."""
    if PurePosixPath(path).suffix == ".py":
        return python.parse(path, data)
    try:
        from ftsync_producers.codeindex import javascript
    except ImportError:
        raise ValueError("it needs the `javascript` extra: pip install '.[javascript]'") from None
    return javascript.parse(path, data)
