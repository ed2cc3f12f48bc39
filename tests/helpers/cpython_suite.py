"""Run CPython's own sqlite3 tests against the capturing subclass, and print those that then fail."""

import importlib
import json
import sqlite3
import sys
import unittest

from ftsync_producers import Producer
from ftsync_producers.capture.connection import CapturingConnection
from ftsync_producers.publish.subclasses import bind

MODULES = ("dbapi", "transactions", "factory", "regression", "types", "userfunctions", "hooks")


def failing():
    names = [f"test.test_sqlite3.test_{name}" for name in MODULES]
    suite = unittest.TestSuite(
        map(unittest.defaultTestLoader.loadTestsFromModule, map(importlib.import_module, names))
    )
    result = suite.run(unittest.TestResult())
    failed = {
        getattr(test, "test_case", test).id(): trace
        for test, trace in result.errors + result.failures
    }
    return result.testsRun, {
        name.removeprefix("test.test_sqlite3."): trace for name, trace in failed.items()
    }


def main():
    _, failing_anyway = failing()
    publisher, connect = Producer(sys.argv[1])._publisher, sqlite3.connect

    def capturing_connect(*arguments, **keywords):
        factory = keywords.get("factory", sqlite3.Connection)
        if (
            len(arguments) < 6
            and isinstance(factory, type)
            and issubclass(factory, sqlite3.Connection)
        ):
            keywords["factory"] = bind(CapturingConnection, publisher, factory)
        return connect(*arguments, **keywords)

    sqlite3.connect = capturing_connect
    count, failed = failing()
    print(
        json.dumps(
            {"run": count, "failed": {n: t for n, t in failed.items() if n not in failing_anyway}}
        )
    )


if __name__ == "__main__":
    main()
