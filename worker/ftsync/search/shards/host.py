"""Searching the shards whose files are on this host, in parallel."""

from collections.abc import Iterable, Sequence

from ftsync.config import Config
from ftsync.search.concurrency.deadlines import Deadline
from ftsync.search.concurrency.threads import SearchPools
from ftsync.search.results import Answers, Request, ShardPage
from ftsync.search.shards.local import LocalShard
from ftsync.search.shards.query_vectors import QueryEmbedder
from ftsync_producers.shared.config.project import Shard
from ftsync_producers.shared.errors import StorageError


class LocalHost:
    def __init__(self, config: Config, shards: Iterable[Shard], *, open_the_source: bool) -> None:
        self.shards = {
            shard.number: LocalShard(config, shard, open_the_source=open_the_source)
            for shard in shards
        }
        self._pools = SearchPools("ftsync-search")
        self._embedder = QueryEmbedder(config.folder)

    def search(
        self, shards: Sequence[int], request: Request, deadline: Deadline, *, embeds: bool
    ) -> Answers:
        """Raise SearchError for an invalid request. A shard's StorageError becomes that shard's answer."""
        embed_query = self._embedder.for_search(request.query or "", deadline)

        def answer(number: int) -> ShardPage | str:
            if number not in self.shards:
                return "This host does not hold that shard."
            try:
                return self.shards[number].search(request, deadline, embed_query)
            except StorageError as error:
                return str(error)

        pool = self._pools.choose(embeds=embeds)
        answers = pool.map(answer, shards) if len(shards) > 1 else map(answer, shards)
        return dict(zip(shards, answers, strict=True))

    def close(self) -> None:
        self._pools.shutdown()
        for shard in self.shards.values():
            shard.close()
