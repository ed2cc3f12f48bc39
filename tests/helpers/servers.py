"""Real servers and processes for the tests, on private sockets and free loopback ports."""

import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from ftsync.queue.embedded import server_binary
from tests.helpers.forked import fork_command, worker_name


def until(condition, timeout=30, what=None):
    """Poll until `condition()` is true, and return its value."""
    deadline = time.monotonic() + timeout
    while True:
        spent = time.thread_time()
        if value := condition():
            return value
        if time.monotonic() > deadline:
            raise AssertionError(f"Timed out waiting for {what or condition.__code__}")
        # A costly condition is checked less often, which leaves the CPU to what it waits for.
        time.sleep(min(0.01 + 10 * (time.thread_time() - spent), 0.2))


def free_port(below=2**16):
    while True:
        with socket.create_server(("127.0.0.1", 0)) as listener:
            if (port := listener.getsockname()[1]) < below:
                return port


def redis_binary():
    """Valkey, unless FTSYNC_TEST_REDIS names another server."""
    return os.environ.get("FTSYNC_TEST_REDIS") or str(server_binary())


class RedisServer:
    def __init__(self, *options, port=0, binary=None, password=None):
        self._folder = tempfile.TemporaryDirectory(prefix="ftsync-test-")
        self.folder, self.port = Path(self._folder.name), port
        path = str(self.folder / "redis.sock")
        self.url = f"unix://{f':{password}@' if password else ''}{path}"
        self._command = [binary or redis_binary(), *options]
        self._command += ["--port", str(port), "--bind", "127.0.0.1", "--unixsocket", path]
        self._command += ["--requirepass", password] if password else []
        self._command += [] if "--sentinel" in options else ["--save", ""]
        self.client = redis.Redis.from_url(self.url, protocol=2, retry=Retry(NoBackoff(), 0))
        self.start()

    def start(self):
        self.process = subprocess.Popen(self._command, stdout=subprocess.DEVNULL, cwd=self.folder)
        until(self._answers, what="Redis to start")

    def _answers(self):
        with suppress(redis.RedisError):
            return self.client.ping()
        return False

    def stop(self):
        self.process.kill()
        self.process.wait()

    def freeze(self):
        freeze(self.process.pid)

    def thaw(self):
        self.process.send_signal(signal.SIGCONT)

    def close(self):
        self.stop()
        self.client.close()
        self._folder.cleanup()


def sqlite_shell(database, *commands):
    """With the system's own library, whichever one these tests have been given."""
    env = os.environ | {"LD_LIBRARY_PATH": ""}
    command = ["sqlite3", "-bail", database, *commands]
    return subprocess.check_output(command, cwd=database.parent, env=env, text=True)


def children(pid):
    found = []
    with suppress(OSError):  # the process, or any of its threads, can end at any moment
        for task in Path(f"/proc/{pid}/task").iterdir():
            with suppress(OSError):
                found += map(int, (task / "children").read_text().split())
    return found


def _forked_workers(pid):
    """Return the workers that the fork server has started for the supervisor `pid`."""
    workers = []
    with suppress(OSError):
        for sibling in children(_stat(Path(f"/proc/{pid}"))[1]):
            with suppress(OSError):
                if Path(f"/proc/{sibling}/comm").read_text().strip() == worker_name(pid):
                    workers.append(sibling)
    return workers


def descendants(pid):
    started = children(pid) + _forked_workers(pid)
    return [each for child in started for each in (child, *descendants(child))]


def holders(pid, database):
    """Those of a process and its descendants that have the database, or its WAL files, open."""
    found = set()
    for each in (pid, *descendants(pid)):
        with suppress(OSError):
            for link in Path(f"/proc/{each}/fd").iterdir():
                with suppress(OSError):
                    if str(link.readlink()).startswith(str(database)):
                        found.add(each)
    return found


def _stat(task):
    """Return the task's state, its parent's id, and so on."""
    return (task / "stat").read_text().rpartition(")")[2].split()


def _state(task):
    with suppress(OSError):
        return _stat(task)[0]
    return "Z"


def is_alive(pid):
    return _state(Path(f"/proc/{pid}")) != "Z"


def freeze(pid):
    """SIGSTOP reaches a process's threads one after another."""
    os.kill(pid, signal.SIGSTOP)
    until(lambda: all(_state(task) in "TZ" for task in Path(f"/proc/{pid}/task").iterdir()))


def command_line(pid):
    with suppress(OSError):
        return Path(f"/proc/{pid}/cmdline").read_text()
    return ""


class Service:
    """`ftsync run`, `ftsync serve` or another long-lived command."""

    def __init__(self, folder, *arguments, env=None, module="ftsync", fork=False):
        descriptor, name = tempfile.mkstemp(".log", dir=folder)
        self._log = Path(name)
        self._arguments = arguments
        arguments, env = list(map(str, arguments)), os.environ | (env or {})
        if "PYTHONPATH" in os.environ:  # it may name the checkout that is being tested
            env["PYTHONPATH"] += os.pathsep + os.environ["PYTHONPATH"]
        if fork:
            self.process = fork_command(folder, arguments, env, descriptor)
        else:
            command = [sys.executable, "-m", module, *arguments]
            self.process = subprocess.Popen(
                command, cwd=folder, stdout=descriptor, stderr=descriptor, env=env
            )
        os.close(descriptor)

    @property
    def log(self):
        return self._log.read_text()

    @property
    def url(self):
        until(lambda: "http://" in self.log or self.process.poll() is not None)
        assert "http://" in self.log, self.log
        return "http://" + self.log.split("http://")[1].split()[0].split("/")[0]

    def has_started_workers(self):
        """Whether each worker of a project with one shard has had its first turn."""
        wanted = dict(pairwise(self._arguments)).get("--workers", 1)
        return self.log.count("Following shard") >= wanted

    def workers(self):
        spawned = [p for p in children(self.process.pid) if "ftsync.queue.child" in command_line(p)]
        return spawned + _forked_workers(self.process.pid)

    def stop(self, number=signal.SIGTERM):
        self.process.send_signal(number)
        return self.process.wait(30)
