"""The commands for getting started: `init` and `demo`."""

import textwrap
from contextlib import ExitStack
from pathlib import Path

import click

from ftsync.cli import options
from ftsync.cli.output import say
from ftsync.cli.run import until_stopped


def _existing_file(ctx: click.Context, parameter: click.Parameter, name: str) -> Path:
    if name.startswith("d1:"):
        raise click.BadParameter(
            "init reads a file. Load the output of `wrangler d1 export` into a file, run init on "
            "that file, and then put the D1 bindings in `databases`."
        )
    return Path(str(click.Path(exists=True, dir_okay=False).convert(name, parameter, ctx)))


@click.command()
@options.config
@click.argument("db", callback=_existing_file)
@click.option(
    "--table",
    "tables",
    multiple=True,
    metavar="NAME",
    help="Index this table, instead of the tables that init would choose. Repeatable.",
)
def init(db: Path, tables: tuple[str, ...]) -> None:
    """Write a config for the content tables of the database DB.

    Tables are chosen by their names and their values. DB is not changed.
    """
    from ftsync.init.proposal import propose
    from ftsync_producers.shared.config.origin import Origin
    from ftsync_producers.shared.errors import ConfigError

    path = Origin.of(options.config_path()).path
    if path.exists():
        raise ConfigError(f"{path}: exists already. Move it away, or choose another with --config.")
    proposal = propose(db.absolute(), path.parent, tables)
    if proposal.text:
        path.write_text(proposal.text, encoding="utf-8")
        say(f"Wrote {path}, with the indexes {', '.join(proposal.indexes)}.")
    if proposal.credentials:
        _say_list("Left out as credentials", proposal.credentials)
    for reason, names in proposal.left_out.items():
        _say_list(f"Left out because {reason}", names)
    if proposal.left_out:
        say("To choose the tables yourself, repeat --table NAME.")
    for sentence, statements in proposal.advice:
        say()
        say(sentence)
        for line in (line for statement in statements for line in statement.splitlines()):
            say(f"    {line}")
    if not proposal.text:
        raise ConfigError(
            f"{db}: has no table that can be indexed as it is, so nothing was written."
        )
    say()
    say("Read the config, then start `ftsync run` to build the indexes and serve a search page.")


def _say_list(heading: str, names: list[str]) -> None:
    text = f"{heading}: {', '.join(names)}."
    for line in textwrap.wrap(text, 100, subsequent_indent="    ", break_long_words=False):
        say(line)


@click.command()
@click.option(
    "--keep-running",
    is_flag=True,
    help="Afterwards, keep writing and searching, so that dashboards have something to show.",
)
@options.listen
@click.option(
    "--folder",
    type=click.Path(file_okay=False, path_type=Path),
    help="Build the examples here and keep them. Default: a temporary folder.",
)
@click.option(
    "--model",
    metavar="NAME",
    help="A sentence-transformers model or folder, for searching code by meaning.",
)
@click.option(
    "--load",
    "load_url",
    metavar="URL",
    help="Only keep writing and searching, in an earlier --folder that `ftsync run` serves at URL.",
)
def demo(
    keep_running: bool, listen: str, folder: Path | None, model: str | None, load_url: str | None
) -> None:
    """Build three examples, edit them, and show search keeping up."""
    from tempfile import TemporaryDirectory

    from ftsync.demo import code, library, load, recipes

    with ExitStack() as stack:
        folder = folder or Path(stack.enter_context(TemporaryDirectory(prefix="ftsync-demo-")))
        root = folder.absolute()
        if not load_url:
            if any((root / name).exists() for name in ("recipes", "library", "code")):
                raise click.UsageError(f"{root} holds an earlier demo. Choose an empty --folder.")
            recipes.show(root / "recipes")
            library.show(root / "library")
            code.show(root / "code", model)
        if keep_running or load_url:
            stop = stack.enter_context(until_stopped())
            load.keep_running(root / "recipes", listen, load_url, stop)
