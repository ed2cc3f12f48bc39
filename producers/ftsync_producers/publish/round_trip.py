"""Waiting for every hop of a change: from D1, where its shard is there, to the index and back."""

from collections.abc import Callable, Sequence

from ftsync_producers.publish import waiting
from ftsync_producers.shared.d1_progress import until_published, until_pulled
from ftsync_producers.shared.project import Project, Shard


def wait(
    project: Project,
    shards: Sequence[Shard],
    timeout: float | None,
    meanwhile: Callable[[], object] = lambda: None,
) -> int:
    """Return the number of failures. `meanwhile` is called between polls."""
    deadline, on_d1 = waiting.Deadline(timeout), [shard for shard in shards if shard.binding]
    waiting.await_all({s.number: until_pulled(s) for s in on_d1}, deadline, meanwhile)
    count = waiting.wait(project, shards, deadline, meanwhile)
    waiting.await_all({s.number: until_published(s) for s in on_d1}, deadline, meanwhile)
    return count
