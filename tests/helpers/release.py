"""The first release, installed from this repository's history."""

import os
import subprocess
import sys

from tests.helpers.harness import ROOT

RELEASE = "130df99"


def install(folder):
    """Return an environment in which Python imports it, or None in a clone that lacks the commit."""
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True)
    if archive.returncode:
        return None
    subprocess.run(["tar", "-x"], input=archive.stdout, cwd=folder, check=True)
    arguments = "install --quiet --no-deps --no-build-isolation --target site ."
    subprocess.run([sys.executable, "-m", "pip", *arguments.split()], cwd=folder, check=True)
    return os.environ | {"PYTHONPATH": str(folder / "site")}
