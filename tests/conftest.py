import gc
import logging
import os
from contextlib import ExitStack, closing
from itertools import count

import pytest

from ftsync.queue.supervisor import Supervisor
from tests.helpers.d1 import TOKEN, D1Project, LocalD1
from tests.helpers.forked import fork_workers
from tests.helpers.harness import NOTES, Project, example, example_as_init_writes, fts
from tests.helpers.servers import RedisServer, Service

pytest_plugins = ["tests.helpers.d1_people"]

KITCHEN_ROWS = """
    INSERT INTO recipes VALUES (1, 'Paella', 'Rice from Valencia'), (2, 'Risotto', NULL),
                               (3, 'Chocolate cake', 'For birthdays');
    INSERT INTO ingredients VALUES (1, 1, 0, 'saffron', 'a pinch'), (2, 1, 1, 'rice', ''),
                                   (3, 2, 0, 'rice', NULL), (4, 3, 0, 'cocoa', NULL);
    INSERT INTO steps VALUES (1, 1, 0, 'Simmer gently'), (2, 3, 0, 'Bake until risen');
    INSERT INTO tags VALUES (1, 'spanish'), (2, 'sweet');
    INSERT INTO recipe_tags VALUES (1, 1), (3, 2);
"""


def pytest_configure():
    # A developer's own settings must never lead a test to a real server.
    for name in ("FTSYNC_REDIS_URL", "FTSYNC_CONFIG", "FTSYNC_TOKEN", "FTSYNC_LOG_FORMAT"):
        os.environ.pop(name, None)
    os.environ.pop("FTSYNC_D1_TOKEN", None)
    # Many containers set this. Each process that a test starts would then compile ftsync again.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    Project.forks = True
    fork_workers()


def pytest_collection_modifyitems(items):
    for item in items:
        if "start_redis" in item.fixturenames:
            item.add_marker(pytest.mark.redis)


def pytest_collection_finish():
    gc.freeze()  # or each full collection would walk every module and every test


@pytest.fixture(autouse=True)
def _restore_logging():
    """The commands that run in this process configure it."""
    handlers = logging.root.handlers[:]
    yield
    logging.root.handlers[:] = handlers
    logging.getLogger("ftsync.slow").disabled = False


@pytest.fixture(autouse=True)
def _no_unmarked_server(request, monkeypatch):
    """Keeps `make quick` free of them."""

    def refuse(*_, **__):
        pytest.fail("This test starts a server, so mark it `server`.")

    if not (
        request.node.get_closest_marker("server")
        or {"end_to_end", "manual"} & set(request.path.parts)
    ):
        monkeypatch.setattr(RedisServer, "__init__", refuse)
        monkeypatch.setattr(LocalD1, "__init__", refuse)
        monkeypatch.setattr(Service, "__init__", refuse)
        monkeypatch.setattr(Supervisor, "__enter__", refuse)


@pytest.fixture(params=["wal", pytest.param("outbox", marks=pytest.mark.long)])
def capture(request):
    """How `make` captures. `make test` runs the mode that `init` chooses, and .ci/run both."""
    return request.param


@pytest.fixture
def make(tmp_path, capture):
    projects, numbers = [], count()

    def make(schema="", **settings):
        settings = {"capture": capture} | settings
        projects.append(Project(tmp_path / str(next(numbers)), schema, **settings))
        return projects[-1]

    yield make
    for project in projects:
        project.close()


@pytest.fixture
def make_d1(tmp_path, monkeypatch):
    monkeypatch.setenv("FTSYNC_D1_TOKEN", TOKEN)
    numbers = count()
    with ExitStack() as stack:
        yield lambda schema="", **settings: stack.enter_context(
            closing(D1Project(tmp_path / f"d1-{next(numbers)}", schema, **settings))
        )


@pytest.fixture
def make_kitchen(make):
    schema, settings = example_as_init_writes("recipes")
    return lambda **extra: make(schema + KITCHEN_ROWS, **settings | extra).apply()


@pytest.fixture
def kitchen(make_kitchen):
    return make_kitchen()


@pytest.fixture
def porter_kitchen(make_kitchen):
    """With FTS5's own tokenizer, as the example has it."""
    return make_kitchen(indexes=example("recipes")[1]["indexes"])


@pytest.fixture
def notes(make):
    return make(NOTES, indexes={"notes": fts("SELECT id, body FROM notes")}).apply()


@pytest.fixture
def start_redis():
    servers = []

    def start(*options, **keywords):
        servers.append(RedisServer(*options, **keywords))
        return servers[-1]

    yield start
    for server in servers:
        server.close()


@pytest.fixture
def redis(start_redis):
    return start_redis()
