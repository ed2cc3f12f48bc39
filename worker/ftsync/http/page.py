"""The search page's static files, and the overview of the project that the page displays."""

from collections.abc import Sequence
from functools import cache
from importlib.resources import files
from pathlib import PurePosixPath

from ftsync.config import Config
from ftsync.indexes.spec import IndexSpec
from ftsync.observe.status import IndexStatus, Status

# The Content-Security-Policy. Even if indexed text reached the page as markup, it could not run a
# script or contact another host.
POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)

_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}


@cache
def static_files() -> dict[str, tuple[bytes, str]]:
    """Map each URL path to the file's bytes and content type.

    Requests are looked up in this map, so a path from a request is never opened.
    """
    by_path = {}
    for file in (files("ftsync.http") / "static").iterdir():
        if content_type := _TYPES.get(PurePosixPath(file.name).suffix):
            path = "/" if file.name == "index.html" else f"/page/{file.name}"
            by_path[path] = file.read_bytes(), f"{content_type}; charset=utf-8"
    return by_path


def overview(config: Config, status: Status, problems: Sequence[str]) -> dict[str, object]:
    """Describe the project for the search page. The figures cover only this host's shards."""
    shards = status.shards
    built = [index for shard in shards for index in shard.indexes]
    lags = [shard.health.lag_seconds for shard in shards]
    return {
        "project": status.project,
        "default_locale": config.settings.default_locale,
        "indexes": [
            _index(name, spec, [index for index in built if index.name == name])
            for name, spec in config.indexes.items()
        ],
        "lag_seconds": None if None in lags else max(filter(None, lags), default=0),
        "events": sum(shard.events for shard in shards),
        "failures": sum(shard.failed_events for shard in shards)
        + sum(index.failed + bool(index.paused) for index in built),
        "problems": problems,
    }


def _index(name: str, spec: IndexSpec, built: Sequence[IndexStatus]) -> dict[str, object]:
    # Only `best` and `contains` find a word that is still being typed.
    match = "contains" if spec.match == "contains" else "best"
    return {
        "name": name,
        "kind": spec.kind,
        "match": None if spec.embedder_used() else match,
        "key": spec.key,
        "unindexed": spec.unindexed,
        "lists": spec.lists,
        "title": max(spec.weights, key=spec.weights.__getitem__, default=None),
        "locales": sorted({locale for index in built for locale in index.locales}),
        "entities": sum(index.entities for index in built),
    }
