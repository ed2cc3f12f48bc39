"""Picking out the new pieces of a large text, with no Python object made for those seen before.

Nearly every word of a backfill has been seen, and a set would take half as long as all the indexing.
"""

import numpy as np

SLOT_BITS = 17
# A piece shorter than two machine words is remembered exactly. Any other always counts as new.
WORD = 8

_MASKS = np.array([2 ** (8 * length) - 1 for length in range(WORD + 1)], np.uint64)
_MIXERS = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xC2B2AE3D27D4EB4F)


class Sieve:
    """Each slot holds the last piece that fell on it. So a piece may be let through again."""

    def __init__(self) -> None:
        self._halves = np.zeros((2, 2**SLOT_BITS), np.uint64)

    def unseen(self, text: bytes) -> set[bytes]:
        """Of what lies between spaces and control characters."""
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
