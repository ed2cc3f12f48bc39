"""Keeps searchers usable in both the parent and the child after a fork.

A child that inherits an open SQLite file believes that it holds the parent's locks, and takes none
of its own. The child also inherits any mutex that another thread holds, but not the thread that
would release it. So a fork first waits for the searches that are inside SQLite, and then closes
every idle connection.
"""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

# A fork waits at most this long for searches, in case one cannot be interrupted at its deadline.
MAX_WAIT_SECONDS = 60.0

Owner = TypeVar("Owner")
_Hooks = WeakKeyDictionary[Any, Callable[[Any], object]]

_before: _Hooks = WeakKeyDictionary()
_in_child: _Hooks = WeakKeyDictionary()
_changed = threading.Condition()
# The ids of the threads that are inside `postponed`, and of those that are forking.
_searching: list[int] = []
_forking: list[int] = []


def before(owner: Owner, action: Callable[[Owner], object]) -> None:
    """For as long as `owner` lives, call `action` on it before each fork, while no search runs."""
    with _changed:
        _before[owner] = action


def in_child(owner: Owner, action: Callable[[Owner], object]) -> None:
    """For as long as `owner` lives, call `action` on it in each new child."""
    with _changed:
        _in_child[owner] = action


@contextmanager
def postponed() -> Iterator[None]:
    """Make other threads' forks wait until the block ends.

    Never wait for an embedder inside the block, because the embedder may itself fork.
    """
    thread = threading.get_ident()
    with _changed:
        while _forking and thread not in _searching:
            _changed.wait()
        _searching.append(thread)
    try:
        yield
    finally:
        with _changed:
            _searching.remove(thread)
            if _forking:
                _changed.notify_all()


def _before_fork() -> None:
    thread = threading.get_ident()  # a signal handler may fork in the middle of a search
    _changed.acquire()
    _forking.append(thread)
    _changed.wait_for(lambda: set(_searching) <= {thread}, MAX_WAIT_SECONDS)
    for owner, action in list(_before.items()):
        action(owner)


def _after_fork_in_parent() -> None:
    _forking.remove(threading.get_ident())
    _changed.notify_all()
    _changed.release()


def _after_fork_in_child() -> None:
    global _changed
    _changed = threading.Condition()
    _forking.clear()
    _searching[:] = [thread for thread in _searching if thread == threading.get_ident()]
    for owner, action in list(_in_child.items()):
        action(owner)


os.register_at_fork(
    before=_before_fork, after_in_parent=_after_fork_in_parent, after_in_child=_after_fork_in_child
)
