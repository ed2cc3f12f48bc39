"""The command group, and the one place where errors become messages."""

import sqlite3
from typing import Any

import click

from ftsync.cli import (
    apply,
    explain,
    failed,
    maintain,
    migrate,
    options,
    publish,
    run,
    search,
    start,
    status,
    verify,
)
from ftsync.cli.output import EXIT_NEGATIVE, EXIT_USAGE, warn


def _from_sqlite(error: sqlite3.Error) -> str:
    """Describe an index file's error. A source's errors arrive as SourceError, which names the file."""
    from ftsync.storage.damage import is_corruption, reason

    if is_corruption(error):
        return f"An index file is corrupt ({reason(error)}). Run `ftsync verify --repair`."
    return f"SQLite: {error}."


class _Group(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        from ftsync import logs
        from ftsync_producers.shared.errors import FtsyncError

        logs.configure()
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            raise  # click exits without a message
        except (FtsyncError, sqlite3.Error, OSError) as error:
            message = _from_sqlite(error) if isinstance(error, sqlite3.Error) else str(error)
            if ctx.meta.get("log_format") == "json":
                logs.log.error("%s", message)
            else:
                warn(message)
            ctx.exit(EXIT_NEGATIVE if isinstance(error, TimeoutError) else EXIT_USAGE)


@click.group(cls=_Group, context_settings={"help_option_names": ["-h", "--help"]})
@options.config
@click.version_option(package_name="ftsync")
def main() -> None:
    """Keep SQLite search indexes correct, with no triggers.

    \b
      ftsync init app.db    write ftsync.toml
      ftsync run            build the indexes, keep them current and serve a search page
      ftsync apply          update the indexes after a change to the config
      ftsync search INDEX QUERY
    """


for command in (
    *(start.init, explain.explain, apply.apply, apply.rebuild, apply.remove, run.run, run.serve),
    *(search.search, status.wait, status.status, verify.verify, failed.failed, publish.publish),
    *(maintain.maintain, migrate.migrate, start.demo),
):
    main.add_command(command)
