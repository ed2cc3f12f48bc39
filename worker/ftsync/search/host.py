"""Asking the shards that this host holds, all at once."""

from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor

from ftsync.config import Config
from ftsync.search.local import EmbedQuery, LocalShard
from ftsync.search.results import Answers, Request, ShardPage
from ftsync_producers.shared.errors import StorageError
from ftsync_producers.shared.project import Shard

MAX_THREADS = 32


class LocalHost:
    def __init__(self, config: Config, shards: Iterable[Shard], *, open_the_source: bool) -> None:
        self.shards = {
            shard.number: LocalShard(config, shard, open_the_source=open_the_source)
            for shard in shards
        }
        self._pool = ThreadPoolExecutor(MAX_THREADS, "ftsync-search")

    def search(self, shards: Sequence[int], request: Request, embed_query: EmbedQuery) -> Answers:
        """Raises SearchError for a bad request. Any other fault is that shard's answer."""

        def answer(number: int) -> ShardPage | str:
            if number not in self.shards:
                return "This host does not hold that shard."
            try:
                return self.shards[number].search(request, embed_query)
            except StorageError as error:
                return str(error)

        answers = self._pool.map(answer, shards) if len(shards) > 1 else map(answer, shards)
        return dict(zip(shards, answers, strict=True))

    def close(self) -> None:
        self._pool.shutdown()
        for shard in self.shards.values():
            shard.close()
