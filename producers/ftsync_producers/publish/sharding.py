"""Choosing the shard for a key."""

import struct

from ftsync_producers.shared.values import key_text, public_key, to_key


def shard_for(key: object, shards: int) -> int:
    """Hash the key's text with djb2, over UTF-16 code units so that JavaScript and Java agree."""
    text = key if isinstance(key, str) else key_text(public_key(to_key(key)))
    digest = 5381
    for (unit,) in struct.iter_unpack("<H", text.encode("utf-16-le", "surrogatepass")):
        digest = (digest * 33 + unit) % 2**32
    return digest % shards
