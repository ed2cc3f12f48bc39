"""Which shard holds a key."""

import struct

from ftsync_producers.shared.values import key_text, public_key, to_key


def shard_for(key: object, shards: int) -> int:
    """djb2 over the UTF-16 code units of the key's text, as JavaScript and Java would count them."""
    text = key if isinstance(key, str) else key_text(public_key(to_key(key)))
    digest = 5381
    for (unit,) in struct.iter_unpack("<H", text.encode("utf-16-le", "surrogatepass")):
        digest = (digest * 33 + unit) % 2**32
    return digest % shards
