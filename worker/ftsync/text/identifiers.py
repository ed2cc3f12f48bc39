"""The parts of identifiers, for tokenizers that keep `os.path.join` and `my_function` whole."""

import re
from functools import lru_cache

from ftsync.text.words import BETWEEN_ITEMS, ITEM_BREAK

# Bounds the work on a long dotted name: only runs of up to this many of its parts are indexed.
MAX_DOTTED_PARTS = 4

_IDENTIFIER = re.compile(r"[\w.]+")
_HUMP = re.compile(r"(?<=[a-z0-9])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})|_")


def split_identifiers(text: str) -> str:
    """Return each distinct part that is not already a whole token of the text.

    For example, `a.b_c.` gives `a.b_c a b_c b c`.
    """
    if ITEM_BREAK in text:
        return BETWEEN_ITEMS.join(map(split_identifiers, text.split(ITEM_BREAK)))
    tokens = dict.fromkeys(_IDENTIFIER.findall(text))
    parts = dict.fromkeys(part for token in tokens for part in _parts(token))
    return " ".join(part for part in parts if part not in tokens)


def has_part(text: str, wanted: str) -> bool:
    """Return whether an identifier in the text has this part. A final `*` matches a prefix."""
    needle = wanted.lower().rstrip("*").strip(".")
    tokens = (token for token in _IDENTIFIER.findall(text) if needle in token.lower())
    parts = (part.lower() for token in tokens for part in _parts(token))
    return any(
        part.startswith(needle) if wanted.endswith("*") else part == needle for part in parts
    )


@lru_cache(maxsize=16_384)
def _parts(token: str) -> tuple[str, ...]:
    names = [name for name in token.split(".") if name]
    stretches = [
        ".".join(names[start:end])
        for start in range(len(names))
        for end in range(start + 1, min(start + MAX_DOTTED_PARTS, len(names)) + 1)
    ]
    humps = [hump for name in names for hump in (name.strip("_"), *_HUMP.split(name))]
    return tuple(filter(None, [token.strip("."), *stretches, *humps]))
