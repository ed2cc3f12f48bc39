"""The code example, which ingests and searches the source of ftsync's own producer package."""

import json
import re
from pathlib import Path

import click

import ftsync_producers
from ftsync.admin import migrate
from ftsync.config import load_config
from ftsync.demo.narrator import copy_example, copy_folder, running
from ftsync.storage.migrations import discover
from ftsync_producers.codeindex.ingest import ingest


def show(folder: Path, model: str | None) -> None:
    config = copy_example("code", folder)
    path, shard, tree = config.project.path, config.project.shards[0], folder / "tree"
    if model:
        name = str(Path(model).absolute()) if Path(model).is_dir() else model
        setting = f"model = {json.dumps(name)}"
        path.write_text(re.sub(r"(?m)^embedder = .*", lambda _: setting, path.read_text()))
        config = load_config(path)
    for step in migrate.steps_for(shard, discover(folder / "migrations"), None):
        migrate.run(shard, step)
    copy_folder(Path(ftsync_producers.__file__).parent, tree)
    with running(config, "Code: ftsync's own producer package") as narrator:
        narrator.await_search(f"Ingest {ingest(path, tree).indexed} files")
        narrator.search("code", "os.path.realpath", "content")
        narrator.search("code", "shard_f*", "content")
        (tree / "extra.py").write_text('def brewCoffee():\n    """Heat the kettle."""\n')
        ingest(path, tree)
        narrator.await_search("Add a file")
        narrator.search("code", "coffee kettle", "content")
        if model:
            narrator.search("chunks", "make a hot drink", "content")
        else:
            click.echo(
                "\n  No model was given, so the vectors only hash words, "
                "and nothing here searches by meaning."
            )
            click.echo("  To try that, install the `model` extra and pass --model.")
