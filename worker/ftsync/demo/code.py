"""The code example: ftsync's own producer package, ingested and searched."""

import json
import re
import shutil
from pathlib import Path

import click

import ftsync_producers
from ftsync.admin import migrate
from ftsync.config import load_config
from ftsync.demo.stage import copy_example, running
from ftsync.storage.migrations import discover
from ftsync_producers.codeindex.ingest import ingest


def show(folder: Path, model: str | None) -> None:
    config = copy_example("code", folder)
    path, shard, tree = config.project.path, config.project.shards[0], folder / "tree"
    if model:
        setting = (
            f"model = {json.dumps(str(Path(model).absolute()) if Path(model).is_dir() else model)}"
        )
        path.write_text(re.sub(r"(?m)^embedder = .*", lambda _: setting, path.read_text()))
        config = load_config(path)
    for step in migrate.steps_for(shard, discover(folder / "migrations"), None):
        migrate.run(shard, step)
    shutil.copytree(
        Path(ftsync_producers.__file__).parent,
        tree,
        copy_function=shutil.copyfile,
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    with running(config, "Code: ftsync's own producer package") as stage:
        stage.await_search(f"Ingest {ingest(path, tree).indexed} files")
        stage.search("code", "os.path.realpath", "content")
        stage.search("code", "shard_f*", "content")
        (tree / "extra.py").write_text('def brewCoffee():\n    """Heat the kettle."""\n')
        ingest(path, tree)
        stage.await_search("Add a file")
        stage.search("code", "coffee kettle", "content")
        if model:
            stage.search("chunks", "make a hot drink", "content")
        else:
            click.echo(
                "\n  No model was given, so the vectors only hash words, "
                "and nothing here searches by meaning."
            )
            click.echo("  To try that, install the `model` extra and pass --model.")
