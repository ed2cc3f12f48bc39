import pytest


@pytest.fixture(params=["outbox", pytest.param("wal", marks=pytest.mark.long)])
def capture(request):
    """Only with the outbox does a connection capture anything itself."""
    return request.param
