import pytest

from tests.helpers import faults


@pytest.mark.long
def test_indexes_converge_whatever_dies(tmp_path):
    done, events, _ = faults.run(tmp_path, faults=16, seed=0, check_every=8)
    assert set(done) == set(faults.FAULTS)
    assert events > 20
