"""SQLite's pre-update and commit hooks, through its public C API. All of ftsync's ctypes is here."""

import _sqlite3
import ctypes
import math
import os
import threading
from collections.abc import Callable, Generator
from ctypes import c_char, c_char_p, c_double, c_int, c_int64, c_void_p
from decimal import Decimal
from functools import partial
from typing import Any

OnChange = Callable[[int, bytes, bytes, int, int], None]
"""A callback that takes the operation, the schema, the table, and the old and new rowids."""

_INTEGER, _FLOAT, _TEXT, _BLOB = 1, 2, 3, 4
_WRITING = 2  # SQLITE_TXN_WRITE
_Preupdate = ctypes.CFUNCTYPE(None, c_void_p, c_void_p, c_int, c_char_p, c_char_p, c_int64, c_int64)
_Commit = ctypes.CFUNCTYPE(c_int, c_void_p)
_Extension = ctypes.CFUNCTYPE(c_int, c_void_p, c_void_p, c_void_p)

# Look functions up through Python's own `_sqlite3` module, to get the SQLite that Python uses.
# PyDLL keeps the GIL, since these calls are too short to be worth releasing it. If SQLite was
# compiled without the hook, importing this module raises AttributeError.
_library = ctypes.PyDLL(getattr(_sqlite3, "__file__", None))


def _function(name: str, result: Any, *arguments: Any) -> Any:
    function = _library[f"sqlite3_{name}"]
    function.restype = result
    # Converting arguments is slow, so the hot calls declare no types and are passed ctypes values.
    if arguments:
        function.argtypes = arguments
    return function


_preupdate_hook = _function("preupdate_hook", c_void_p, c_void_p, c_void_p, c_void_p)
_commit_hook = _function("commit_hook", c_void_p, c_void_p, c_void_p, c_void_p)
_auto_extension = _function("auto_extension", c_int, _Extension)
_cancel_auto_extension = _function("cancel_auto_extension", c_int, _Extension)
_set_last_insert_rowid = _function("set_last_insert_rowid", None, c_void_p, c_int64)
_last_insert_rowid = _function("last_insert_rowid", c_int64)
_transaction_state = _function("txn_state", c_int, c_void_p, c_char_p)
_changes = _function("changes", c_int)
_old, _new = _function("preupdate_old", c_int), _function("preupdate_new", c_int)
_type, _size = _function("value_type", c_int), _function("value_bytes", c_int)
_integer, _float = _function("value_int64", c_int64), _function("value_double", c_double)
_text = _function("value_text", ctypes.POINTER(c_char))
_blob = _function("value_blob", ctypes.POINTER(c_char))

_opened = threading.local()
_opening = threading.RLock()
# Take the lock around a fork, so that the child cannot inherit it from a thread that it lacks.
os.register_at_fork(
    before=_opening.acquire, after_in_parent=_opening.release, after_in_child=_opening.release
)


def _remember_handle(handle: int, _message: int, _api: int) -> int:
    _opened.handle = handle
    return 0


_note_handle = _Extension(_remember_handle)


def open_with_handle(open_connection: Callable[[], object]) -> int | None:
    """Call `open_connection`, and return the `sqlite3*` handle of the connection that it opened.

    Python hides the handle, but SQLite passes it to every automatic extension, so one is registered
    for the length of the call. Returns None if SQLite never called the extension.
    """
    with _opening:
        _opened.handle = None
        _auto_extension(_note_handle)
        try:
            open_connection()
        finally:
            _cancel_auto_extension(_note_handle)
    handle: int | None = _opened.handle
    return handle


class Hooks:
    """The hooks of one connection. An exception raised in a callback is saved in `errors`."""

    def __init__(self, handle: int) -> None:
        self._handle = c_void_p(handle)
        self._value = c_void_p()
        self._value_reference = ctypes.byref(self._value)
        self._callbacks: tuple[Any, Any] = None, None
        self._listener: Any = None
        self.errors: list[BaseException] = []

    def install(self, on_change: OnChange, on_commit: Callable[[], None]) -> None:
        # The callbacks are generators, because of signals. A signal that arrives while SQLite runs
        # is raised at the next Python instruction. In a plain function that instruction comes
        # before any `try`, so ctypes would swallow Ctrl-C, and the row would be lost. A generator
        # resumes inside its `try`. `send` takes only one argument, so `max(key=send)` passes it the
        # hook's arguments one by one, with no Python code in between.
        errors: list[BaseException] = []
        changes, commits = _on_change(on_change, errors), _on_commit(on_commit, errors)
        next(changes), next(commits)
        callbacks = _Preupdate(partial(max, key=changes.send)), _Commit(commits.send)
        self._set(callbacks)
        self.errors, self._listener = errors, changes

    @property
    def failed(self) -> bool:
        """Whether a change may have been missed since the hooks were installed."""
        return bool(self.errors) or not self._listener.gi_suspended

    def is_writing(self, schema: str) -> bool:
        state: int = _transaction_state(self._handle, schema.encode(errors="surrogateescape"))
        return state == _WRITING

    def remove(self) -> None:
        self._set((None, None))

    def _set(self, callbacks: tuple[Any, Any]) -> None:
        _preupdate_hook(self._handle, callbacks[0], None)
        _commit_hook(self._handle, callbacks[1], None)
        self._callbacks = callbacks  # keeps them alive while SQLite has their addresses

    def read(self, new: bool, position: int) -> object:
        """Return one column of the changing row. Call this only inside the pre-update hook."""
        if (_new if new else _old)(self._handle, position, self._value_reference):
            raise IndexError(f"SQLite has no column {position} in this row")
        value = self._value
        datatype = _type(value)
        if datatype == _INTEGER:
            return _integer(value)
        if datatype == _TEXT:
            return _text(value)[: _size(value)].decode("utf-8", "surrogateescape")
        if datatype == _FLOAT:
            number = _float(value)
            # JSON would turn an infinite float into null. It rejects a Decimal, which is safer.
            return number if math.isfinite(number) else Decimal(number)
        if datatype == _BLOB:
            return _blob(value)[:size] if (size := _size(value)) else b""
        return None

    @property
    def last_address(self) -> int | None:
        """The address of the `sqlite3_value` that `read` last fetched."""
        return self._value.value

    def counters(self) -> tuple[int, int]:
        return _last_insert_rowid(self._handle), _changes(self._handle)

    def set_last_insert_rowid(self, rowid: int) -> None:
        _set_last_insert_rowid(self._handle, rowid)


def _on_change(callback: OnChange, errors: list[BaseException]) -> Generator[int, Any, None]:
    try:
        while True:
            yield 0  # skip the hook's first two arguments, the context and the connection
            yield 0
            callback((yield 0), (yield 0), (yield 0), (yield 0), (yield 0))
    except GeneratorExit:
        return
    except BaseException as error:
        errors.append(error)
    while True:  # ignore all changes until the hooks are installed again
        yield 0


def _on_commit(
    callback: Callable[[], None], errors: list[BaseException]
) -> Generator[int, Any, None]:
    while True:
        try:
            while True:
                yield 0  # lets the commit go ahead
                callback()
        except GeneratorExit:
            return
        except BaseException as error:
            errors.append(error)
