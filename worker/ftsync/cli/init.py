"""`init`."""

import textwrap
from pathlib import Path

import click

from ftsync.cli.common import chosen_config, config_option, say


def _existing_file(ctx: click.Context, parameter: click.Parameter, name: str) -> Path:
    if name.startswith("d1:"):
        raise click.BadParameter(
            "init reads a file. Load the output of `wrangler d1 export` into one and run init on "
            "that, and then put the D1 bindings in `databases`."
        )
    return Path(str(click.Path(exists=True, dir_okay=False).convert(name, parameter, ctx)))


@click.command()
@config_option
@click.argument("db", callback=_existing_file)
@click.option(
    "--table",
    "tables",
    multiple=True,
    metavar="NAME",
    help="Index this table, in place of those that init would choose. May be repeated.",
)
def init(db: Path, tables: tuple[str, ...]) -> None:
    """Write a config for the content tables of DB, judged by their names and their values.

    It changes nothing in DB.
    """
    from ftsync.init.proposal import propose
    from ftsync_producers.shared.config.origin import Origin
    from ftsync_producers.shared.errors import ConfigError

    path = Origin.of(chosen_config()).path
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
    say("Read it, and then start `ftsync run`, which builds the indexes and serves a search page.")


def _say_list(heading: str, names: list[str]) -> None:
    text = f"{heading}: {', '.join(names)}."
    for line in textwrap.wrap(text, 100, subsequent_indent="    ", break_long_words=False):
        say(line)
