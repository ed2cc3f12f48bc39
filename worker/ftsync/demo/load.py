"""A steady load of edits and searches on the recipes example."""

import random
import threading
from contextlib import ExitStack, closing, suppress
from pathlib import Path

import click
import urllib3

from ftsync.config import load_config
from ftsync.demo.recipes import PANTRY, RECIPES, TAGS
from ftsync.http.server import serving
from ftsync.queue.supervisor import Supervisor
from ftsync.search.shards.remote import authorization
from ftsync_producers import Producer

EDIT_SECONDS = 0.02
EDITS_PER_SEARCH = 10
EDITS_PER_FAN_OUT = 500


def keep_running(folder: Path, listen: str, url: str | None, stop: threading.Event) -> None:
    """Edit and search until `stop` is set. If `url` is None, also run workers and a server."""
    config, dice, supervisor = load_config(folder / "ftsync.toml"), random.Random(), None
    shards = config.project.shards
    with ExitStack() as stack:
        if url is None:
            url = stack.enter_context(serving(config, shards, listen, expect_workers=True))
            supervisor = stack.enter_context(Supervisor(config, shards))
        producer = stack.enter_context(Producer(config.project.path))
        db = stack.enter_context(closing(producer.connect()))
        client = urllib3.PoolManager(timeout=2, retries=False, headers=authorization())
        stack.enter_context(client)
        click.echo(f"\nWriting steadily until Ctrl-C. Metrics are at {url}/metrics. Also try:")
        click.echo(f"  ftsync status --watch --config {config.project.path}")
        edits = 0
        while not stop.wait(EDIT_SECONDS):
            edits += 1
            with db:
                db.execute(
                    "UPDATE ingredients SET item = ? WHERE recipe_id = ? AND position = 3",
                    (dice.choice(PANTRY), dice.randint(1, RECIPES)),
                )
                if edits % EDITS_PER_FAN_OUT == 0:
                    db.execute("UPDATE tags SET name = ? WHERE id = 2", (f"{TAGS[1]} {edits}",))
            if edits % EDITS_PER_SEARCH == 0:
                with suppress(urllib3.exceptions.HTTPError):
                    query = dice.choice(PANTRY)
                    client.request("GET", f"{url}/search/recipes", fields={"q": query})
                if supervisor:
                    supervisor.check()
