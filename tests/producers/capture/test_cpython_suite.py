import json
import subprocess
import sys
from importlib.util import find_spec

import pytest

from tests.helpers.harness import ROOT

# Each is documented under "How a capturing connection differs".
KNOWN_DIFFERENCES = {
    "test_database_keyword",  # asserts the exact class
    "test_cursor_executescript_too_large_script",  # the length limit applies to each statement
    # A trace callback sees the BEGIN and COMMIT around an autocommit write.
    "test_isolation_level_none",
    "test_trace_callback_content",
    "test_trace_expanded_sql",
    "test_autocommit_enabled",
}
# These check which file a DeprecationWarning is attributed to.
WARNING_ORIGIN = "cm.filename"


@pytest.mark.slow
@pytest.mark.server
@pytest.mark.skipif(
    not find_spec("test") or not find_spec("test.test_sqlite3"), reason="this Python ships no tests"
)
def test_cpythons_own_tests_pass_on_the_subclass(notes):
    command = [sys.executable, ROOT / "tests" / "helpers" / "cpython_suite.py", notes.path]
    report = json.loads(
        subprocess.check_output(command, cwd=notes.folder, text=True).splitlines()[-1]
    )
    assert report["run"] > 300
    assert {
        name: why
        for name, why in report["failed"].items()
        if name.split(".")[-1] not in KNOWN_DIFFERENCES and WARNING_ORIGIN not in why
    } == {}
