"""The command line of `python -m ftsync_producers.codeindex`."""

import json
import sqlite3
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from ftsync_producers import FtsyncError
from ftsync_producers.codeindex import ingest, lookup
from ftsync_producers.shared.config.project import load_project
from ftsync_producers.shared.terminal import escape_controls

config_option = click.option(
    "--config", metavar="PATH", help="Default: $FTSYNC_CONFIG, or ./ftsync.toml."
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")

_HELP = {
    "symbol": "Show where NAME is defined.",
    "references": "Show where NAME is used or imported.",
    "callers": "Show what calls NAME.",
    "callees": "Show what NAME calls.",
}


class _Group(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except (FtsyncError, sqlite3.Error) as error:
            click.echo(escape_controls(str(error)), err=True)
            ctx.exit(2)


@click.group(cls=_Group)
def main() -> None:
    """Index a folder of Python, JavaScript and TypeScript, and look up its symbols."""


@main.command("ingest")
@click.argument("folder", type=click.Path(path_type=Path))
@config_option
@json_option
def ingest_folder(folder: Path, config: str | None, as_json: bool) -> None:
    """Update the database to match the source files in FOLDER."""
    report = ingest.ingest(config, folder)
    for path, reason in report.skipped.items():
        click.echo(escape_controls(f"Skipped {path}: {reason}"), err=True)
    if report.other_files:
        by_suffix = sorted(report.other_files.items())
        unread = ", ".join(f"{count} {suffix or 'others'}" for suffix, count in by_suffix)
        click.echo(escape_controls(f"No parser reads {unread}."), err=True)
    counts = asdict(report) | {"skipped": len(report.skipped)}
    del counts["other_files"]
    summary = ", ".join(f"{count} {what}" for what, count in counts.items()) + "."
    click.echo(json.dumps(asdict(report)) if as_json else summary)


def _add_question(question: str) -> None:
    @main.command(question, help=_HELP[question])
    @click.argument("name")
    @click.option("--limit", type=click.IntRange(1, 10**9), default=1000, show_default=True)
    @config_option
    @json_option
    def answer(name: str, limit: int, config: str | None, as_json: bool) -> None:
        rows = lookup.ask(load_project(config), question, name, limit)
        click.echo(json.dumps(rows) if as_json else "\n".join(map(_line, rows)) or "Nothing found.")


def _line(row: dict[str, Any]) -> str:
    remark = row.get("signature") or ("" if row.get("certain", True) else "(by name only)")
    return escape_controls(f"{row['path']}:{row['line']}: {row['name']}  {remark}".strip())


for _question in lookup.QUESTIONS:
    _add_question(_question)

if __name__ == "__main__":
    main()
