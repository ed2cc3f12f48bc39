"""Following a page of the manual, as its reader would."""

import os
import re
import sqlite3
import subprocess
import sys
from contextlib import ExitStack, closing
from pathlib import Path

from tests.helpers.harness import ROOT
from tests.helpers.servers import Service

FILE_NAME = re.compile(r"(?:#|//) ([\w/.]+\.\w+)(, at the end)?\n")


def page_text(name):
    """A page of the manual, by its file's name alone."""
    (path,) = (ROOT / "docs").rglob(name)
    return path.read_text()


def blocks(name):
    return re.findall(r"^```(\w+)\n(.*?)^```", page_text(name), re.MULTILINE | re.DOTALL)


def follow(folder, steps):
    """Save the TOML and the blocks that name a file, type the commands, and run the other Python."""
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    session = []
    with ExitStack() as stack:
        for language, text in steps:
            if language == "toml":
                (folder / "ftsync.toml").write_text(text)
            elif named := FILE_NAME.match(text):
                with (folder / named[1]).open("a" if named[2] else "w") as file:
                    file.write(text)
            elif text == "ftsync run\n":
                service = Service(folder, "run", "--listen", "127.0.0.1:0")
                stack.callback(service.stop)
                env["SEARCH_URL"] = service.url
            elif language == "sh":
                subprocess.run(["sh", "-ec", text], cwd=folder, env=env, check=True)
            elif language == "python":
                goes_on = "producer" in text and not re.search(r"import .*[Pp]roducer", text)
                session = [*session, text] if goes_on else [text]
                command = [sys.executable, "-c", "\n".join(session)]
                subprocess.run(command, cwd=folder, env=env, check=True)
            elif language == "sql":
                with closing(sqlite3.connect(folder / "shop.db", uri=True)) as db:
                    db.executescript(text.replace("file:", f"file:{folder}/"))
