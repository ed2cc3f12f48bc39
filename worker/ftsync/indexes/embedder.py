"""Loads and calls a vector index's embedder, and checks what it returns."""

import pkgutil
import secrets
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from ftsync.errors import EmbedderOutageError, EntityError
from ftsync.indexes.spec import Embedder
from ftsync_producers.shared.errors import ConfigError

Embed = Callable[[list[str]], Any]


def load(embedder: Embedder, folder: Path) -> Embed:
    """Load the embedder. Its module or model may also be in `folder`, which contains the config."""
    if embedder.function:
        return _load_function(embedder.function, folder)
    return _load_model(embedder.model, folder)


@cache
def _load_function(name: str, folder: Path) -> Embed:
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
    try:
        function: Embed = pkgutil.resolve_name(name)
    except (Exception, SystemExit) as error:  # importing runs the user's code
        raise ConfigError(f'embedder: "{name}" cannot be loaded: {error!r}.') from error
    if not callable(function):
        raise ConfigError(f'embedder: "{name}" is not a function.')
    return function


@cache
def _load_model(name: str, folder: Path) -> Embed:
    try:
        from sentence_transformers import SentenceTransformer
    except ImportError:
        raise ConfigError(
            'model: needs sentence-transformers. Install ftsync\'s "model" extra.'
        ) from None
    try:
        model = SentenceTransformer(str(folder / name) if (folder / name).is_dir() else name)
    except Exception as error:  # the library has no base class for its errors
        raise ConfigError(f'model: "{name}" cannot be loaded: {error}') from error
    return lambda texts: model.encode(texts, show_progress_bar=False)


def embed(embedder: Embedder, folder: Path, texts: Sequence[str]) -> list[bytes | EntityError]:
    """Call the embedder once, and return each text's little-endian float32 vector or its error."""
    try:
        return _call(embedder, folder, texts)
    except EntityError as error:
        return [error] * len(texts)


def embed_documents(
    embedder: Embedder, folder: Path, texts: Sequence[str]
) -> list[bytes | EntityError]:
    """Embed the texts, halving a failed batch so that a text that the embedder refuses fails alone.

    Raises EmbedderOutageError if the embedder also refuses a harmless text.
    """
    vectors: list[bytes | EntityError] = []
    parts = [texts]
    while parts:
        part = parts.pop()
        try:
            vectors += _call(embedder, folder, part)
        except EntityError as error:
            if len(part) in (1, len(texts)) and not _is_up(embedder, folder):
                raise EmbedderOutageError(str(error)) from None
            if middle := len(part) // 2:
                parts += [part[middle:], part[:middle]]
            else:
                vectors.append(EntityError(str(error)))
    return vectors


def _is_up(embedder: Embedder, folder: Path) -> bool:
    """Return whether the embedder accepts a harmless text.

    The text is new each time, or else a cache in the embedder could hide an endpoint that is down.
    """
    with suppress(EntityError):
        return bool(_call(embedder, folder, [f"hello {secrets.randbelow(10**9)}"]))
    return False


def _call(embedder: Embedder, folder: Path, texts: Sequence[str]) -> list[bytes | EntityError]:
    """Return a vector or an error for each text. Raises EntityError if the whole call fails."""
    try:
        function = load(embedder, folder)
    except ConfigError as error:
        raise EntityError(str(error)) from None
    try:
        vectors = list(function(list(texts)))
        if len(vectors) != len(texts):
            raise ValueError(f"it returned {len(vectors)} vectors for {len(texts)} texts")
    except (Exception, SystemExit) as error:  # the user's code, failing for one text or for all
        raise EntityError(f"the embedder failed: {error!r}") from None
    return [_encode(vector, embedder.dimensions) for vector in vectors]


def _encode(vector: Any, dimensions: int | None) -> bytes | EntityError:
    import numpy as np

    try:
        with np.errstate(over="ignore"):
            array = np.asarray(vector, dtype="<f4")
    except (TypeError, ValueError, OverflowError):
        return EntityError("the embedder returned something other than numbers")
    if array.shape != (dimensions,):
        shape = " x ".join(map(str, array.shape)) or "no"
        return EntityError(f"the embedder returned {shape} dimensions, not {dimensions}")
    if not np.isfinite(array).all():
        return EntityError("the embedder returned NaN or infinity")
    return array.tobytes()
