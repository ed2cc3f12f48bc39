"""Reading row images from Debezium's change events, without trusting its placeholder values."""

from typing import Any

from ftsync_producers.shared.errors import EventError

# Debezium sends this in place of a large value that the database did not log.
_UNAVAILABLE = "__debezium_unavailable_value"
# If the database logs only a row's old key, Debezium fills the other columns with these values.
_FILLERS = (None, 0, "")


def is_notice(body: dict[str, Any]) -> bool:
    """Whether the event is a heartbeat, a logical message, a transaction marker or a schema change."""
    if isinstance(body.get("source"), dict):
        return body.get("op") == "m" or ("op" not in body and "tableChanges" in body)
    is_marker = body.get("status") in ("BEGIN", "END") and "event_count" in body
    return is_marker or body.keys() == {"ts_ms"}


def images(body: dict[str, Any]) -> tuple[object, object]:
    """Return the before and after images, without the columns whose values may be placeholders."""
    # A null image means "no row" only before a create ("c") and after a delete ("d"). Otherwise it
    # means that the connector did not have the image, so it is returned as empty. A snapshot read
    # ("r"), for example, may stand for any number of earlier changes.
    if body["op"] not in ("c", "u", "d", "r", "t"):
        raise EventError('the Debezium "op" must be one of c, u, d, r, t and m')
    before = _without(body.get("before"), (_UNAVAILABLE, *_FILLERS))
    after = _without(body.get("after"), (_UNAVAILABLE,))
    return None if body["op"] == "c" else before, None if body["op"] == "d" else after


def _without(row: object, values: tuple[object, ...]) -> object:
    if isinstance(row, dict):
        return {column: value for column, value in row.items() if value not in values}
    return row or {}
