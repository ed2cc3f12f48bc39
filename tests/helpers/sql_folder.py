"""A copy of `sql/`, which this process's ftsync reads in place of the original."""

import shutil
import sys
from contextlib import contextmanager
from importlib.resources import files
from importlib.util import module_from_spec, spec_from_file_location

import pytest

from ftsync.indexfile import formats


@contextmanager
def copied_to(folder):
    shutil.copytree(files("ftsync.sql"), folder, ignore=shutil.ignore_patterns("__pycache__"))
    package = module_from_spec(spec_from_file_location("ftsync.sql", folder / "__init__.py"))
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "ftsync.sql", package)
        formats._migrations.cache_clear()
        try:
            yield folder
        finally:
            formats._migrations.cache_clear()
