"""The control experiment of `tests/helpers/control.py`, with short scripts."""

import os
from contextlib import closing

import pytest

from tests.helpers import control, release
from tests.helpers.harness import Project


@pytest.mark.parametrize(
    ("seed", "capture"),
    [
        (1, "wal"),
        pytest.param(2, "outbox", marks=pytest.mark.long),
        *(pytest.param(seed, "wal", marks=pytest.mark.long) for seed in range(3, 7)),
        pytest.param(7, "outbox", marks=pytest.mark.long),
    ],
)
def test_an_application_gets_the_same_results_alone_and_beside_ftsync(tmp_path, seed, capture):
    assert control.run(tmp_path, seed, 60, capture) == []


@pytest.mark.long
def test_it_finds_the_harm_that_workers_did_when_they_never_closed_the_source(tmp_path):
    if (environment := release.install(tmp_path, release.SECOND_RELEASE)) is None:
        missing = pytest.fail if os.environ.get("CI") else pytest.skip
        missing(f"needs a clone that has commit {release.SECOND_RELEASE}")
    wanted, blamed = {"back_up", "replace", "recreate"}, set()
    for seed in (10, 27, 29, 30, 32, 65, 94):  # the first few whose scripts hold those steps
        steps, folder = control.script(seed, 10), tmp_path / str(seed)
        with closing(Project(folder, control.START, indexes=control.INDEXES)) as project:
            found = control.beside_a_release(project, steps, environment)
        blamed |= control.blame(steps, control.alone(folder / "alone", steps), found)
        if wanted <= blamed:
            break
    assert wanted <= blamed
