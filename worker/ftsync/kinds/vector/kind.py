"""The `vector` kind: its settings, and its search, which loads NumPy only when it is used."""

import re
from typing import Annotated

from msgspec import Meta

from ftsync.indexes.spec import Embedder, IndexSpec
from ftsync.kinds.interface import Kind
from ftsync.kinds.vector.store import VectorStore
from ftsync.search.results import ShardPage
from ftsync.search.scope import Scope
from ftsync_producers.shared.errors import ConfigError


class VectorSpec(IndexSpec, frozen=True):
    dimensions: Annotated[int, Meta(ge=1, le=65_536)] | None = None
    embedder: str | None = None
    model: str | None = None

    @classmethod
    def config_keys(cls) -> set[str]:
        """Leave out the settings for ranking text, since the nearest vectors always come first."""
        return super().config_keys() - set(cls.query_time)

    def check(self) -> None:
        if self.dimensions is None:
            raise ConfigError('the key "dimensions" is missing. Add it.')
        if (self.embedder is None) == (self.model is None):
            raise ConfigError("set either embedder or model, and not both.")
        if self.embedder is not None and not re.fullmatch(r"\w[\w.]*:[\w.]+", self.embedder):
            raise ConfigError('embedder: write it as "module:function".')

    def embedder_used(self) -> Embedder:
        return Embedder(self.embedder, self.model, self.dimensions)


def _search(scope: Scope, store: VectorStore) -> ShardPage:
    from ftsync.kinds.vector import nearest

    return nearest.search(scope, store)


VECTOR = Kind(VectorSpec, VectorStore, _search)
