import shutil

import pytest

from ftsync.demo.narrator import EXAMPLES
from tests.helpers.harness import example


@pytest.fixture
def make_code(make):
    def make_code(*migrate_options, shards=1):
        migrations = str(EXAMPLES / "code" / "migrations")
        project = make(**example("code")[1], migrations=migrations, shards=shards)
        shutil.copy(EXAMPLES / "code" / "word_hashes.py", project.folder)
        project.cli("migrate", *migrate_options)
        (project.folder / "src").mkdir()
        return project

    return make_code
