"""The `search` command."""

import html
import logging
import re
from typing import TYPE_CHECKING, Any

import click

from ftsync.cli import options
from ftsync.cli.output import counted, say, say_json, warn

if TYPE_CHECKING:
    from ftsync.search.results import Hit

FACETS_SHOWN = 10


def _pairs(_ctx: click.Context, _: click.Parameter, texts: list[str]) -> list[tuple[str, str]]:
    if not all("=" in text for text in texts):
        raise click.BadParameter("write COLUMN=VALUE.")
    return [(text.partition("=")[0], text.partition("=")[2]) for text in texts]


@click.command(context_settings={"ignore_unknown_options": True, "help_option_names": ["--help"]})
@options.config
@click.argument("index")
@click.argument("query", required=False)
@click.option("--locale", help="For a localized index: the reader's language tag.")
@click.option(
    "--match",
    type=click.Choice(["best", "words", "contains", "raw"]),
    help="How to match the query. Default: the index's `match` setting.",
)
@click.option(
    "--limit", type=click.IntRange(0), default=20, show_default=True, help="Hits to show."
)
@click.option("--offset", type=click.IntRange(0), default=0, help="Hits to skip.")
@click.option(
    "--field", "fields", multiple=True, metavar="COLUMN", help="Match only in COLUMN. Repeatable."
)
@click.option(
    "--filter",
    "pairs",
    multiple=True,
    metavar="COLUMN=VALUE",
    callback=_pairs,
    help="Keep the hits whose COLUMN has this VALUE. Repeat a column to allow several values.",
)
@click.option(
    "--filters", "documents", multiple=True, metavar="JSON", help="Keep hits that pass this filter."
)
@click.option("--order-by", metavar="'COLUMN DESC'", help="Sort by unindexed or key columns.")
@click.option(
    "--facet", "facets", multiple=True, metavar="COLUMN", help="Count COLUMN's values. Repeatable."
)
@click.option(
    "--hybrid", metavar="INDEX", help="Also search this index, and fuse the two rankings."
)
@options.as_json
def search(
    index: str,
    query: str | None,
    pairs: list[tuple[str, str]],
    documents: tuple[str, ...],
    as_json: bool,
    **keywords: Any,
) -> None:
    """Search INDEX for QUERY. With no QUERY, list the index's entities.

    \b
      ftsync search recipes 'choc* "brown sugar"'
      ftsync search publication água --locale pt-BR
      ftsync search posts --filters '{"year": {"$gte": 2020}}' --order-by 'year DESC' --facet tags
    """
    from ftsync.search.query.filters import from_text
    from ftsync.search.searcher import ServerSearcher

    # This process spends most of its one search on imports, so a warning about a slow search would
    # mislead.
    logging.getLogger("ftsync.slow").disabled = True
    with ServerSearcher(options.config_path()) as searcher:
        page = searcher.search(index, query, filters=from_text(documents, pairs), **keywords)
    for gap in page.unavailable:
        warn(f"Partial: shard {gap['shard']} is left out. {gap['error']}")
    if as_json:
        say_json(page)
        return
    for problem in page.problems:
        warn(f"Degraded: {problem['message']}")
    if page.corrected:
        say(f"Searched for: {page.corrected}")
    for hit in page.hits:
        _show(hit)
    for name, counts in page.facets.items():
        values = ", ".join(f"{value!s} ({count:,})" for value, count in counts[:FACETS_SHOWN])
        say(f"{name}: {values}")
    shown = f", {len(page.hits)} shown" if len(page.hits) < page.total else ""
    say(f"{counted(page.total, 'hit')}{shown}.")


def _show(hit: "Hit") -> None:
    from ftsync_producers.shared.terminal import escape_controls

    title = next((" ".join(str(value).split()) for value in hit.fields.values() if value), "")[:70]
    key = click.style(escape_controls(hit.key_text), fg="cyan")
    click.echo(f"{key}  {escape_controls(title)}" + (f"  [{hit.locale}]" if hit.locale else ""))
    # Every second piece is a match.
    pieces = re.split("</?mark>", " ".join(hit.snippet.split()))
    pieces = [escape_controls(html.unescape(piece)) for piece in pieces]
    if "".join(pieces) != title:
        styled = (click.style(p, bold=True) if n % 2 else p for n, p in enumerate(pieces))
        click.echo("    " + "".join(styled))
