"""Reading a search's query string."""

from typing import Any
from urllib.parse import parse_qsl

from ftsync.errors import SearchError
from ftsync.search.query import filters
from ftsync_producers.shared.config.settings import suggestion

MAX_LIMIT = 100
MAX_OFFSET = 10_000
MAX_PARAMETERS = filters.MAX_VALUES + 256

_FILTER = "filter."
_NAMES = (
    "q",
    "locale",
    "match",
    "limit",
    "offset",
    "fields",
    "filters",
    "order_by",
    "facets",
    "hybrid",
)


def search_arguments(query_string: str) -> dict[str, Any]:
    """The keywords for `Searcher.search`. Only `q` and the filters tell empty from absent."""
    try:
        pairs = parse_qsl(
            query_string.encode("latin-1").decode(),
            keep_blank_values=True,
            errors="strict",
            max_num_fields=MAX_PARAMETERS,
        )
    except ValueError:
        raise SearchError(
            f"The query string must be UTF-8, with at most {MAX_PARAMETERS:,} parameters."
        ) from None
    given = dict(pairs)
    for name in given:
        if name not in _NAMES and not name.startswith(_FILTER):
            raise SearchError(
                f'There is no parameter "{name[:40]}".{suggestion(name[:40], _NAMES)}'
            )
    columns = [
        (name.removeprefix(_FILTER), value) for name, value in pairs if name.startswith(_FILTER)
    ]
    return {
        "query": given.get("q"),
        "locale": given.get("locale") or None,
        "match": given.get("match"),
        "limit": _number(given.get("limit") or "20", "limit", MAX_LIMIT),
        "offset": _number(given.get("offset") or "0", "offset", MAX_OFFSET),
        "fields": [field for field in given.get("fields", "").split(",") if field],
        "filters": filters.from_text(
            [value for name, value in pairs if name == "filters"], columns
        ),
        "order_by": given.get("order_by"),
        "facets": [
            own for name, value in pairs if name == "facets" for own in value.split(",") if own
        ],
        "hybrid": given.get("hybrid"),
    }


def _number(text: str, name: str, most: int) -> int:
    if not (text.isdecimal() and len(text) < 10 and int(text) <= most):
        raise SearchError(f"{name} must be a whole number from 0 to {most:,}.")
    return int(text)
