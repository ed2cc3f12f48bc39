import tomllib

import pytest

import ftsync


@pytest.fixture
def init(make):
    """Run `init` on a schema, and build what it wrote. What it printed is the project's `said`."""

    def init(schema, *arguments, status=0):
        project = make(schema)
        project.path.unlink()
        project.said = project.cli("init", project.sources[0], *arguments, status=status).output
        if status == 0:
            project.settings = tomllib.loads(project.path.read_text())
            project.indexes = project.settings["indexes"]
            assert ftsync.catch_up(project.path) == 0
        return project

    return init
