import pytest

from tests.helpers import faults


@pytest.mark.long
@pytest.mark.redis
@pytest.mark.parametrize("capture", ["outbox", "wal"])
def test_indexes_converge_whatever_dies(tmp_path, capture):
    done, events, _ = faults.run(tmp_path, faults=18, seed=0, check_every=9, capture=capture)
    assert set(done) == set(faults.FAULTS)
    assert events > 20
