"""Keeping users' text as text in a terminal or a log."""

import re

# Control characters, and the marks that reorder text.
_ACTIVE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def inert(text: str) -> str:
    """Spell out what a terminal would obey, or what would forge a second log line."""
    return _ACTIVE.sub(lambda found: found[0].encode("unicode_escape").decode(), text)
