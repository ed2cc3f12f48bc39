"""Parses the query string of a search request."""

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
    """Return the keyword arguments for `Searcher.search`.

    An empty `q` or filter differs from an absent one. Any other empty parameter counts as absent.
    """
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
    by_name = dict(pairs)
    for name in by_name:
        if name not in _NAMES and not name.startswith(_FILTER):
            fix = suggestion(name[:40], _NAMES)
            raise SearchError(f'There is no parameter "{name[:40]}".{fix}')
    columns = [(k.removeprefix(_FILTER), v) for k, v in pairs if k.startswith(_FILTER)]
    json_filters = [value for name, value in pairs if name == "filters"]
    facets = ",".join(value for name, value in pairs if name == "facets")
    return {
        "query": by_name.get("q"),
        "locale": by_name.get("locale") or None,
        "match": by_name.get("match"),
        "limit": _number(by_name.get("limit") or "20", "limit", MAX_LIMIT),
        "offset": _number(by_name.get("offset") or "0", "offset", MAX_OFFSET),
        "fields": [field for field in by_name.get("fields", "").split(",") if field],
        "filters": filters.from_text(json_filters, columns),
        "order_by": by_name.get("order_by"),
        "facets": [column for column in facets.split(",") if column],
        "hybrid": by_name.get("hybrid"),
    }


def _number(text: str, name: str, most: int) -> int:
    if not (text.isdecimal() and len(text) < 10 and int(text) <= most):
        raise SearchError(f"{name} must be a whole number from 0 to {most:,}.")
    return int(text)
