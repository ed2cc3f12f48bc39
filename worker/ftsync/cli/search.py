"""`search`."""

import html
import logging
import re
from typing import TYPE_CHECKING, Any

import click

from ftsync.cli.common import (
    chosen_config,
    config_option,
    counted,
    json_option,
    say,
    say_json,
    warn,
)

if TYPE_CHECKING:
    from ftsync.search.results import Hit


def _pairs(_ctx: click.Context, _: click.Parameter, given: tuple[str, ...]) -> dict[str, str]:
    if not all("=" in text for text in given):
        raise click.BadParameter("write COLUMN=VALUE.")
    return dict(text.split("=", 1) for text in given)


@click.command(context_settings={"ignore_unknown_options": True, "help_option_names": ["--help"]})
@config_option
@click.argument("index")
@click.argument("query")
@click.option("--locale", help="For a localized index: the reader's language tag.")
@click.option(
    "--match",
    type=click.Choice(["words", "contains", "raw"]),
    help="Default: contains for a localized index, or else words.",
)
@click.option(
    "--limit", type=click.IntRange(0), default=20, show_default=True, help="Hits to show."
)
@click.option("--offset", type=click.IntRange(0), default=0, help="Hits to skip.")
@click.option(
    "--field",
    "fields",
    multiple=True,
    metavar="COLUMN",
    help="Match only in this column. Repeatable.",
)
@click.option(
    "--filter",
    "filters",
    multiple=True,
    metavar="COLUMN=VALUE",
    callback=_pairs,
    help="Only where an unindexed column has this value. Repeatable.",
)
@click.option("--hybrid", metavar="INDEX", help="Fuse the ranking with this other index's.")
@json_option
def search(index: str, query: str, as_json: bool, **options: Any) -> None:
    """Search INDEX.

    \b
      ftsync search recipes 'choc* "brown sugar"'
      ftsync search publication água --locale pt-BR
    """
    from ftsync.search.searcher import ServerSearcher

    # A process that answers one search spends its time loading, which says nothing of the query.
    logging.getLogger("ftsync.slow").disabled = True
    with ServerSearcher(chosen_config()) as searcher:
        page = searcher.search(index, query, **options)
    for gap in page.unavailable:
        warn(f"Partial: shard {gap['shard']} is left out. {gap['error']}")
    if as_json:
        say_json(page)
        return
    for problem in page.problems:
        warn(f"Degraded: {problem['message']}")
    for hit in page.hits:
        show(hit)
    say(
        f"{counted(page.total, 'hit')}"
        + (f", {len(page.hits)} shown." if len(page.hits) < page.total else ".")
    )


def show(hit: "Hit") -> None:
    from ftsync_producers.shared.terminal import inert
    from ftsync_producers.shared.values import key_text

    title = next((" ".join(str(value).split()) for value in hit.fields.values() if value), "")
    click.echo(
        f"{click.style(inert(key_text(hit.key)), fg='cyan')}  {inert(title[:70])}"
        + (f"  [{hit.locale}]" if hit.locale else "")
    )
    pieces = [
        inert(html.unescape(piece)) for piece in re.split("</?mark>", " ".join(hit.snippet.split()))
    ]
    if "".join(pieces) != title[:70]:
        click.echo(
            "    "
            + "".join(click.style(p, bold=True) if n % 2 else p for n, p in enumerate(pieces))
        )
