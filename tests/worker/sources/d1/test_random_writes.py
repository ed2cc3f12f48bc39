"""Random writes land between any two of ftsync's requests, and D1's projections end up exact."""

import random

import pytest

from ftsync.sources.d1.client import throttled
from ftsync.sources.d1.client.gateway import Gateway
from ftsync_producers.shared.changes import outbox
from tests.helpers.d1 import needs_workerd
from tests.helpers.d1_writes import INDEXES, SCHEMA, write_randomly

pytestmark = [needs_workerd, pytest.mark.server, pytest.mark.long]

# Only a comparison can find an eviction that a later write has hidden, and one would also cover for
# any cascade that was missed. So one schema has nothing to evict, and settles no doubts.
NOTHING_TO_EVICT = SCHEMA.replace("CREATE UNIQUE INDEX", "CREATE INDEX")


@pytest.mark.parametrize("seed", range(6))
def test_races_cascades_and_key_changes(make_d1, monkeypatch, seed):
    rng, evicts = random.Random(seed), seed % 2
    project = make_d1(SCHEMA if evicts else NOTHING_TO_EVICT, indexes=INDEXES)
    project.d1.write(outbox.CREATE)
    write_randomly(project.d1, rng, 80)
    run, budget = Gateway.run, 0

    def run_after_more_writes(*arguments):
        nonlocal budget
        count = min(rng.choice([0, 0, 1, 4]), budget)
        budget -= count
        write_randomly(project.d1, rng, count, replacing=evicts)
        return run(*arguments)

    monkeypatch.setattr(Gateway, "run", run_after_more_writes)
    monkeypatch.setattr(throttled, "MAX_ROWS", rng.choice([3, 10, 1000]))
    if not evicts:
        monkeypatch.setattr("ftsync.sources.d1.replica.backlog.defer_comparison", lambda *_: None)
    budget = 40
    project.apply()
    for _ in range(8):
        budget = 15
        write_randomly(project.d1, rng, rng.choice([1, 5, 20]), replacing=evicts)
        project.sync()
        budget = 0
        project.sync()
        project.assert_published()
    assert project.json("verify")["ok"]
    assert project.failures() == []
