"""The command group, and the one place where errors become messages."""

import sqlite3
from typing import Any

import click

from ftsync.cli import (
    apply,
    demo,
    explain,
    failed,
    init,
    maintain,
    migrate,
    publish,
    run,
    search,
    status,
    verify,
    wait,
)
from ftsync.cli.common import EXIT_NEGATIVE, EXIT_USAGE, config_option, warn


def _from_sqlite(error: sqlite3.Error) -> str:
    """A source's errors never get here: they are raised with its name."""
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
            raise  # click ends quietly
        except (FtsyncError, sqlite3.Error, OSError) as error:
            message = _from_sqlite(error) if isinstance(error, sqlite3.Error) else str(error)
            if ctx.meta.get("log_format") == "json":
                logs.log.error("%s", message)
            else:
                warn(message)
            ctx.exit(EXIT_NEGATIVE if isinstance(error, TimeoutError) else EXIT_USAGE)


@click.group(cls=_Group, context_settings={"help_option_names": ["-h", "--help"]})
@config_option
@click.version_option(package_name="ftsync")
def main() -> None:
    """Keep SQLite search indexes correct, with no triggers.

    \b
      ftsync init app.db    write ftsync.toml
      ftsync run            build the indexes, keep them current and serve a search page
      ftsync apply          follow a change to the config
      ftsync search INDEX QUERY
    """


for command in (
    *(init.init, explain.explain, apply.apply, apply.rebuild, apply.remove, run.run, run.serve),
    *(search.search, wait.wait, status.status, verify.verify, failed.failed, publish.publish),
    *(maintain.maintain, migrate.migrate, demo.demo),
):
    main.add_command(command)
