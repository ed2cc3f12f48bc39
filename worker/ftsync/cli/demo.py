"""`demo`."""

from pathlib import Path

import click

from ftsync.cli.run import listen_option, until_stopped


@click.command()
@click.option(
    "--keep-running",
    is_flag=True,
    help="Afterwards, write and search steadily so that dashboards have something to show.",
)
@listen_option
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
    help="Only write the steady load, to an earlier --folder whose `ftsync run` serves at URL.",
)
def demo(
    keep_running: bool, listen: str, folder: Path | None, model: str | None, load_url: str | None
) -> None:
    """Build three examples, edit them, and watch search follow."""
    import tempfile
    from contextlib import ExitStack

    from ftsync.demo import code, library, load, recipes

    with ExitStack() as stack:
        root = (
            folder or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="ftsync-demo-")))
        ).absolute()
        if not load_url:
            if any((root / name).exists() for name in ("recipes", "library", "code")):
                raise click.UsageError(f"{root} holds an earlier demo. Choose an empty --folder.")
            recipes.show(root / "recipes")
            library.show(root / "library")
            code.show(root / "code", model)
        if keep_running or load_url:
            load.keep_running(
                root / "recipes", listen, load_url, stack.enter_context(until_stopped())
            )
