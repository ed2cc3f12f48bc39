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
from ftsync_producers.shared.values import Key, dump_json, to_key, to_value

MAX_EVENT_BYTES = 1024 * 1024
BATCH_VERSION = 1

Image = Mapping[str, object]
"""A row before or after a change, by folded column name. Empty where nothing is known of it."""


@dataclass(frozen=True, slots=True)
class RowChange:
    """One row, as its writer described it. The rows that it cascaded to are not included."""

    table: str
    before: Image | None
    after: Image | None
    converted: bool = False
    """A connector has written the values in its own encodings, such as base64 for a BLOB."""
    may_be_anything: bool = False
    """Both images are one key, and the row may have been inserted, updated, re-keyed or deleted."""


@dataclass(frozen=True, slots=True)
class Touch:
    index: str
    key: Key


class TableChanges(msgspec.Struct, omit_defaults=True):
    """All that a transaction did to one table, cascades included, as capture saw it."""

    table: str
    columns: Sequence[str] = ()
    rows: Sequence[Sequence[Any]] | None = None
    """The distinct old and new values of `columns`; None where they are not known."""
    changed: Sequence[str] | None = None
    """Where there were only updates: a changed column for each index that reads one."""


Change = RowChange | Touch | TableChanges

ANY_TABLE = ""
NOTHING_CHANGED = '{"v":1,"changes":[]}'
ANYTHING_CHANGED = '{"v":1,"changes":[{"table":""}]}'


def encode_batch(changes: Sequence[TableChanges]) -> Iterator[str]:
    """Encode as few events as the size limit allows."""
    try:
        event = dump_json({"v": BATCH_VERSION, "changes": list(map(asdict, changes))})
    except orjson.JSONEncodeError:  # a link value that JSON cannot hold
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
        key = change.key[0] if len(change.key) == 1 else change.key
        event = dump_json({"index": change.index, "key": key})
        _check_size(event)
        return event.decode()
    images = {"before": change.before, "after": change.after}
    body = {
        "table": change.table,
        **({"keys": [change.after]} if change.may_be_anything else images),
    }
    event = dump_json(body | {"converted": True} if change.converted else body)
    return (event if len(event) <= MAX_EVENT_BYTES else dump_json({"table": change.table})).decode()


def decode(event: bytes | str) -> Sequence[Change]:
    """Raises EventError, with the reason, for anything that is not an event."""
    _check_size(event)
    try:
        body = orjson.loads(event)
    except orjson.JSONDecodeError as error:
        raise EventError(f"the event is not valid JSON: {error}") from None
    if isinstance(body, dict) and _is_wrapper(body):
        body = body["payload"]
    if body is None:
        return []  # Debezium's tombstone, which follows the delete that it stands for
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
    """Raise EventError unless it names one of these folded tables, or an index with such a key.

    `indexes` gives the number of key columns of each.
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
    """Whether `payload` holds the event, and is not just a row's column of that name."""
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
