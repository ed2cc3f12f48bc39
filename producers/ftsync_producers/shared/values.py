"""SQLite values and entity keys, and their JSON encoding."""

import math
from typing import Any

import orjson

Value = int | float | str | bytes | None
Key = tuple[Value, ...]


def to_value(value: object) -> Value:
    """Convert a Python or JSON value to an SQLite value, or raise ValueError."""
    if isinstance(value, int):
        if -(2**63) <= value < 2**63:
            return int(value)
    elif isinstance(value, str):
        return value.encode().decode()  # rejects lone surrogates, and makes a subclass a plain str
    elif value is None:
        return None
    elif isinstance(value, float):
        if math.isfinite(value):
            return float(value)
    elif isinstance(value, bytes | bytearray | memoryview):
        return bytes(value)
    elif isinstance(value, dict) and len(value) == 1 and isinstance(value.get("hex"), str):
        return bytes.fromhex(value["hex"])
    raise ValueError(f"this {type(value).__name__} is not an SQLite value")


def to_key(key: object) -> Key:
    return tuple(map(to_value, key)) if isinstance(key, list | tuple) else (to_value(key),)


def public_key(key: Key) -> Value | list[Value]:
    """Return a key as users see it: the value itself, or a list for a composite key."""
    return key[0] if len(key) == 1 else list(key)


def key_text(key: Value | list[Value]) -> str:
    return key if isinstance(key, str) else dump_json(key).decode()


def dump_json(value: object, option: int = 0) -> bytes:
    return orjson.dumps(value, default=_encode_blob, option=option)


def _encode_blob(value: Any) -> dict[str, str]:
    if isinstance(value, bytes):
        return {"hex": value.hex()}
    raise TypeError
