"""An embedder that needs no model. It finds shared words, and knows nothing of meaning."""

import re
import zlib

import numpy as np
from numpy.typing import NDArray

DIMENSIONS = 384


def embed(texts: list[str]) -> list[NDArray[np.float64]]:
    return [np.sqrt(np.bincount(_buckets(text), minlength=DIMENSIONS)) for text in texts]


def _buckets(text: str) -> NDArray[np.int64]:
    words = re.findall(r"[^\W_]+", text.lower())
    return np.array([zlib.crc32(word.encode()) % DIMENSIONS for word in words], np.int64)
