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

FACETS_SHOWN = 10


def _pairs(
    _ctx: click.Context, _: click.Parameter, given: tuple[str, ...]
) -> list[tuple[str, str]]:
    if not all("=" in text for text in given):
        raise click.BadParameter("write COLUMN=VALUE.")
    return [(text.partition("=")[0], text.partition("=")[2]) for text in given]


@click.command(context_settings={"ignore_unknown_options": True, "help_option_names": ["--help"]})
@config_option
@click.argument("index")
@click.argument("query", required=False)
@click.option("--locale", help="For a localized index: the reader's language tag.")
@click.option(
    "--match",
    type=click.Choice(["best", "words", "contains", "raw"]),
    help="Default: the index's own.",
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
    "pairs",
    multiple=True,
    metavar="COLUMN=VALUE",
    callback=_pairs,
    help="Only where a column has this value. Repeated for one column, any of them.",
)
@click.option(
    "--filters", "documents", multiple=True, metavar="JSON", help="Only where this filter holds."
)
@click.option("--order-by", metavar="'COLUMN DESC'", help="Sort by unindexed or key columns.")
@click.option(
    "--facet",
    "facets",
    multiple=True,
    metavar="COLUMN",
    help="Count this column's values. Repeatable.",
)
@click.option("--hybrid", metavar="INDEX", help="Fuse the ranking with this other index's.")
@json_option
def search(
    index: str,
    query: str | None,
    pairs: list[tuple[str, str]],
    documents: tuple[str, ...],
    as_json: bool,
    **options: Any,
) -> None:
    """Search INDEX or, with no QUERY, list it.

    \b
      ftsync search recipes 'choc* "brown sugar"'
      ftsync search publication água --locale pt-BR
      ftsync search posts --filters '{"year": {"$gte": 2020}}' --order-by 'year DESC' --facet tags
    """
    from ftsync.search.query.filters import from_text
    from ftsync.search.searcher import ServerSearcher

    # A process that answers one search spends its time loading, which says nothing of the query.
    logging.getLogger("ftsync.slow").disabled = True
    with ServerSearcher(chosen_config()) as searcher:
        page = searcher.search(index, query, filters=from_text(documents, pairs), **options)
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
        show(hit)
    for name, counts in page.facets.items():
        say(
            f"{name}: {', '.join(f'{value!s} ({count:,})' for value, count in counts[:FACETS_SHOWN])}"
        )
    say(
        f"{counted(page.total, 'hit')}"
        + (f", {len(page.hits)} shown." if len(page.hits) < page.total else ".")
    )


def show(hit: "Hit") -> None:
    from ftsync_producers.shared.terminal import escape_controls

    title = next((" ".join(str(value).split()) for value in hit.fields.values() if value), "")
    click.echo(
        f"{click.style(escape_controls(hit.key_text), fg='cyan')}  {escape_controls(title[:70])}"
        + (f"  [{hit.locale}]" if hit.locale else "")
    )
    pieces = [
        escape_controls(html.unescape(piece))
        for piece in re.split("</?mark>", " ".join(hit.snippet.split()))
    ]
    if "".join(pieces) != title[:70]:
        click.echo(
            "    "
            + "".join(click.style(p, bold=True) if n % 2 else p for n, p in enumerate(pieces))
        )
