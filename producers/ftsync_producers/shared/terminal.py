"""Escaping untrusted text for a terminal or a log."""

import re

# Control characters, line separators, bidirectional controls and lone surrogates.
_UNSAFE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def escape_controls(text: str) -> str:
    """Escape the characters that could control a terminal or forge a second log line."""
    return _UNSAFE.sub(lambda match: match[0].encode("unicode_escape").decode(), text)
