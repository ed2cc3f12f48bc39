"""A writer in a process of its own, with no ftsync code. Run as a script, it is that process."""

import json
import sqlite3
import subprocess
import sys


class PlainWriter:
    def __init__(self, database):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self._process = subprocess.Popen([sys.executable, "-IS", __file__, database], **pipes)

    def send(self, *scripts):
        """Start on these scripts. "REOPEN" closes the connection, and opens another when needed."""
        print(json.dumps(scripts), file=self._process.stdin, flush=True)

    def finish(self):
        """Return the errors that they met."""
        return json.loads(self._process.stdout.readline())

    def run(self, *scripts):
        self.send(*scripts)
        assert self.finish() == []

    def crash(self):
        self._process.kill()
        self._process.wait()

    def close(self):
        self._process.communicate()


def serve(database):
    db = None
    for line in sys.stdin:
        errors = []
        for script in json.loads(line):
            if db is None:
                db = sqlite3.connect(database, isolation_level=None, timeout=0.05)
                # Overwriting freed pages, as Debian's build does by default, would hide mistakes.
                db.executescript("PRAGMA secure_delete = OFF; PRAGMA synchronous = OFF")
            try:
                db = db.close() if script == "REOPEN" else db.executescript(script).connection
            except sqlite3.Error as error:
                errors.append(str(error))
                db.rollback()
        print(json.dumps(errors), flush=True)


if __name__ == "__main__":
    serve(sys.argv[1])
