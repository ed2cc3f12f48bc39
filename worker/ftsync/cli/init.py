"""`init`."""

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
def init(db: Path) -> None:
    """Write a starter config from the tables and foreign keys of DB."""
    from ftsync.admin.starter import starter_config
    from ftsync_producers.shared.errors import ConfigError
    from ftsync_producers.shared.project import config_path

    path = config_path(chosen_config())
    if path.exists():
        raise ConfigError(f"{path}: exists already. Move it away, or choose another with --config.")
    text, names = starter_config(db.absolute(), path.parent)
    path.write_text(text, encoding="utf-8")
    say(f"Wrote {path}, with the indexes {', '.join(names)}.")
    say("Edit it, see what it will watch with `ftsync explain`, and build it with `ftsync apply`.")
