"""Linux inotify events: when a file is written, opened or closed. Watching a file does not keep it open."""

import os
import re
import sys
import threading
import weakref
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import Any

WRITTEN, OPENED_OR_CLOSED = "w", "|"
# Repeats are collapsed, so the two kinds of event alternate. This many show any pattern that callers
# look for.
_MAX_EVENTS = 8
_REPEATS = re.compile(r"(.)\1+")


class FileWatch:
    """Collects one file's events, as a string of the characters WRITTEN and OPENED_OR_CLOSED."""

    def __init__(self, path: Path) -> None:
        self.events = ""
        self.is_complete = False
        """False if the file has been deleted, an event was lost, or the system has no inotify."""
        self._number = _inotify.add(path, self)

    def read(self) -> str:
        """Return the events since the last call."""
        with _inotify.lock:
            _inotify.dispatch()
            events, self.events = self.events, ""
        return events

    def close(self) -> None:
        self.is_complete = False
        _inotify.remove(self._number, self)


def joined(*events: str) -> str:
    """Concatenate strings of events, and collapse each run of the same event into one."""
    return _REPEATS.sub(r"\1", "".join(events))[:_MAX_EVENTS]


class _Inotify:
    """The process's single inotify instance. A user gets only 128, and the application may need some."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self._instance: Any = None
        self._watches = defaultdict[int, weakref.WeakSet[FileWatch]](weakref.WeakSet)

    def add(self, path: Path, watch: FileWatch) -> int | None:
        if sys.platform != "linux":
            return None
        from inotify_simple import INotify, flags

        mask = flags.MODIFY | flags.OPEN | flags.CLOSE_WRITE | flags.DELETE_SELF
        with self.lock, suppress(OSError):
            self._instance = self._instance or INotify(nonblocking=True)
            self.dispatch()
            number: int = self._instance.add_watch(path, mask)
            self._watches[number].add(watch)
            watch.is_complete = True
            return number
        return None

    def remove(self, number: int | None, watch: FileWatch) -> None:
        with self.lock:
            if number is not None and watch in self._watches.get(number, ()):
                self._watches[number].remove(watch)
                if not self._watches[number]:
                    del self._watches[number]
                    with suppress(OSError):  # the kernel drops the watch of a deleted file
                        self._instance.rm_watch(number)

    def dispatch(self) -> None:
        """Pass the kernel's queued events to their watches. The caller holds `lock`."""
        if self._instance is None:
            return
        from inotify_simple import flags

        for number, mask, *_ in self._instance.read(timeout=0):
            if mask & flags.Q_OVERFLOW:
                self._give_up(*self._watches)
            elif mask & (flags.DELETE_SELF | flags.IGNORED):
                self._give_up(number)
            else:
                event = WRITTEN if mask & flags.MODIFY else OPENED_OR_CLOSED
                for watch in self._watches.get(number, ()):
                    watch.events = joined(watch.events, event)

    def forget_in_child(self) -> None:
        """Drop the instance after a fork. The child would otherwise take events from the parent's queue."""
        self._give_up(*self._watches)
        self.lock, self._instance = threading.Lock(), None

    def _give_up(self, *numbers: int) -> None:
        for number in numbers:
            for watch in self._watches.pop(number, ()):
                watch.is_complete = False


_inotify = _Inotify()
os.register_at_fork(after_in_child=_inotify.forget_in_child)
