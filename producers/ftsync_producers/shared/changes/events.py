"""The event format: what writers put in the outbox or on the stream, and workers read back."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import msgspec
import orjson
from msgspec.structs import asdict, replace

from ftsync_producers.shared.changes import debezium
from ftsync_producers.shared.config.settings import suggestion
from ftsync_producers.shared.errors import EventError
from ftsync_producers.shared.sqlite.sqltext import fold_name
from ftsync_producers.shared.values import Key, dump_json, public_key, to_key, to_value

MAX_EVENT_BYTES = 1024 * 1024
BATCH_VERSION = 1

Image = Mapping[str, object]
"""A row before or after a change, by folded column name. Empty if none of its values are known."""


@dataclass(frozen=True, slots=True)
class RowChange:
    """A change to one row, as its writer described it. Rows changed by a cascade are not included."""

    table: str
    before: Image | None
    after: Image | None
    converted: bool = False
    """Whether a connector has re-encoded the values, such as a BLOB as base64."""
    may_be_anything: bool = False
    """Whether only the row's key is known. Both images are then that key, and the row may have been
    inserted, updated or deleted, or have had its key changed.
    """


@dataclass(frozen=True, slots=True)
class Touch:
    """A request to recompute one entity."""

    index: str
    key: Key


class TableChanges(msgspec.Struct, omit_defaults=True):
    """All the changes that capture saw a transaction make to one table, cascades included."""

    table: str
    columns: Sequence[str] = ()
    rows: Sequence[Sequence[Any]] | None = None
    """The distinct old and new values of `columns`. None if any row may have changed."""
    changed: Sequence[str] | None = None
    """If all the changes were updates, at least one changed column for each index that is affected.
    Otherwise None.
    """


Change = RowChange | Touch | TableChanges

ANY_TABLE = ""
NOTHING_CHANGED = '{"v":1,"changes":[]}'
ANYTHING_CHANGED = '{"v":1,"changes":[{"table":""}]}'


def encode_batch(changes: Sequence[TableChanges]) -> Iterator[str]:
    """Encode the changes as one event, or as several if they exceed the size limit.

    A table whose rows cannot be encoded is reported without rows, which causes a reconcile.
    """
    try:
        event = dump_json({"v": BATCH_VERSION, "changes": list(map(asdict, changes))})
    except orjson.JSONEncodeError:  # a join value that JSON cannot represent
        event = b""
    if 0 < len(event) <= MAX_EVENT_BYTES:
        yield event.decode()
    elif len(changes) > 1:
        for change in changes:
            yield from encode_batch([change])
    elif event and (rows := changes[0].rows) and len(rows) > 1:
        for half in (rows[: len(rows) // 2], rows[len(rows) // 2 :]):
            yield from encode_batch([replace(changes[0], rows=half)])
    else:
        yield from encode_batch([TableChanges(changes[0].table)])


def encode(change: RowChange | Touch) -> str:
    if isinstance(change, Touch):
        event = dump_json({"index": change.index, "key": public_key(change.key)})
        _check_size(event)
        return event.decode()
    images = {"before": change.before, "after": change.after}
    row = {"keys": [change.after]} if change.may_be_anything else images
    body = {"table": change.table, **row}
    event = dump_json(body | {"converted": True} if change.converted else body)
    return (event if len(event) <= MAX_EVENT_BYTES else dump_json({"table": change.table})).decode()


def decode(event: bytes | str) -> Sequence[Change]:
    """Decode an event in any supported format. Raises EventError, with the reason, if it is malformed."""
    _check_size(event)
    try:
        body = orjson.loads(event)
    except orjson.JSONDecodeError as error:
        raise EventError(f"the event is not valid JSON: {error}") from None
    if isinstance(body, dict) and _is_wrapper(body):
        body = body["payload"]
    if body is None:
        return []  # a Debezium tombstone, which only repeats the delete event before it
    if not isinstance(body, dict):
        raise EventError("the event is not a JSON object")
    if "v" in body and "changes" in body:
        return _decode_batch(body)
    if debezium.is_notice(body):
        return []
    if "op" in body and isinstance(body.get("source"), dict):
        images = _images(*debezium.images(body))
        return [RowChange(_name(body["source"], "table"), *images, converted=True)]
    if "table" in body and _lists_keys(body):
        table, keys = _name(body, "table"), [_image(key, "keys") for key in body["keys"]]
        return [RowChange(table, key, key, may_be_anything=True) for key in keys]
    if "table" in body:
        images = _images(body.get("before", {}), body.get("after", {}))
        return [RowChange(_name(body, "table"), *images, converted=body.get("converted") is True)]
    if "index" in body:
        return [touch(_name(body, "index"), body.get("key"))]
    raise EventError('the event has neither "table" nor "index"')


def check_names(change: Change, tables: Collection[str], indexes: Mapping[str, int]) -> None:
    """Raise EventError for an unknown table, an unknown index, or a key of the wrong length.

    `tables` are folded names. `indexes` maps each index's name to its number of key columns.
    """
    if isinstance(change, RowChange) and fold_name(change.table) not in tables:
        fix = suggestion(fold_name(change.table), tables)
        raise EventError(f'the source has no table "{change.table[:80]}".{fix}'.rstrip("."))
    if isinstance(change, Touch):
        if change.index not in indexes:
            raise EventError(f'there is no index "{change.index[:80]}"')
        if len(change.key) != indexes[change.index]:
            raise EventError(f"the keys of {change.index} have {indexes[change.index]} column(s)")


def touch(index: str, key: object) -> Touch:
    try:
        parts = to_key(key)
    except ValueError as error:
        raise EventError(f'the "key" cannot be used: {error}') from None
    if not parts or None in parts:
        raise EventError('the "key" is missing or null')
    return Touch(index, parts)


def _lists_keys(body: dict[str, Any]) -> bool:
    keys = body.get("keys")
    is_list = isinstance(keys, list) and all(isinstance(key, dict) for key in keys)
    return is_list and body.keys().isdisjoint(("before", "after", "converted"))


def _is_wrapper(body: dict[str, Any]) -> bool:
    """Whether the event is wrapped in `payload`, as opposed to having a column called `payload`."""
    if isinstance(body.get("payload"), dict):
        return body.keys().isdisjoint(("table", "index", "op"))
    return "payload" in body and body.keys() <= {"schema", "payload"}


def _check_size(event: bytes | str) -> None:
    if len(event) > MAX_EVENT_BYTES:
        raise EventError(f"the event is larger than the limit of {MAX_EVENT_BYTES:,} bytes")


def _name(body: dict[str, Any], key: str) -> str:
    name = body.get(key)
    if not isinstance(name, str) or not name:
        raise EventError(f'"{key}" must be a name')
    return name


def _images(before: object, after: object) -> tuple[Image | None, Image | None]:
    if before is None and after is None:
        return {}, {}
    return _image(before, "before"), _image(after, "after")


def _image(row: object, side: str) -> Image | None:
    if row is None:
        return None
    if not isinstance(row, dict):
        raise EventError(f'"{side}" must be an object or null')
    return {fold_name(column): value for column, value in row.items()}


def _decode_batch(body: dict[str, Any]) -> list[TableChanges]:
    if body["v"] != BATCH_VERSION:
        raise EventError("the event is in a newer format. Upgrade ftsync, then retry it")
    try:
        changes = msgspec.convert(body["changes"], list[TableChanges])
        for change in changes:
            if change.rows is not None:
                if any(len(row) != len(change.columns) for row in change.rows):
                    raise ValueError("a row does not match its columns")
                change.rows = [tuple(map(to_value, row)) for row in change.rows]
    except (msgspec.ValidationError, ValueError) as error:
        raise EventError(f"the batch is malformed: {error}") from None
    return changes
