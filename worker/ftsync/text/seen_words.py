"""Finds the new words in a large text, without creating Python objects for words seen before.

Nearly every word of a backfill has been seen before, and checking each against a Python set would
take half as long as all the indexing.
"""

import numpy as np

SLOT_BITS = 17
# Bytes in a machine word. A piece shorter than two machine words is remembered exactly, and a
# longer piece always counts as new.
WORD = 8

_MASKS = np.array([2 ** (8 * length) - 1 for length in range(WORD + 1)], np.uint64)
_MIXERS = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xC2B2AE3D27D4EB4F)


class SeenWords:
    """A fixed-size hash table of the pieces of text seen so far.

    Each slot stores only the last piece that hashed to it, so an old piece may be reported as new
    again. A new piece is never missed.
    """

    def __init__(self) -> None:
        self._halves = np.zeros((2, 2**SLOT_BITS), np.uint64)

    def unseen(self, text: bytes) -> set[bytes]:
        """Split `text` at spaces and control characters, and return the pieces that may be new."""
        padded = b" %b%b" % (text, b" " * 2 * WORD)
        is_space = np.frombuffer(padded, np.uint8) <= ord(" ")
        edges = np.flatnonzero(is_space[1:] != is_space[:-1]) + 1
        starts, ends = edges[::2], edges[1::2]
        lengths = ends - starts
        at_each_byte = np.ndarray(len(padded) - WORD + 1, "<u8", padded, strides=(1,))
        head = at_each_byte[starts] & _MASKS.take(lengths, mode="clip")
        tail = at_each_byte[starts + WORD] & _MASKS.take(lengths - WORD, mode="clip")
        hashes = head * _MIXERS[0] + tail * _MIXERS[1]
        slots = (hashes >> np.uint64(64 - SLOT_BITS)).astype(np.intp)
        heads, tails = self._halves
        fits = lengths < 2 * WORD
        is_new = ~fits | (heads[slots] != head) | (tails[slots] != tail)
        to_store = is_new & fits
        heads[slots[to_store]], tails[slots[to_store]] = head[to_store], tail[to_store]
        bounds = zip(starts[is_new].tolist(), ends[is_new].tolist(), strict=True)
        return {padded[start:end] for start, end in bounds}
