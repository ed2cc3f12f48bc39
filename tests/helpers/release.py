"""Earlier releases, installed from this repository's history."""

import os
import subprocess
import sys

from tests.helpers.harness import ROOT

# The first release: index files of format 1, and batch events of version 1.
RELEASE = "130df99"
# Index files of formats 2 (WAL capture) and 3 (D1), and a D1 shard's replica and link file.
SECOND_RELEASE = "c4fd0d4"


def install(folder, commit=RELEASE):
    """Return an environment in which Python imports it, or None in a clone that lacks the commit."""
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True)
    if archive.returncode:
        return None
    subprocess.run(["tar", "-x"], input=archive.stdout, cwd=folder, check=True)
    arguments = "install --quiet --no-deps --no-build-isolation --target site ."
    subprocess.run([sys.executable, "-m", "pip", *arguments.split()], cwd=folder, check=True)
    return os.environ | {"PYTHONPATH": str(folder / "site")}
