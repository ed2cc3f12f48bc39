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
"""Given the operation, the schema, the table, and the old and new rowid."""

_INTEGER, _FLOAT, _TEXT, _BLOB = 1, 2, 3, 4
_WRITING = 2
_Preupdate = ctypes.CFUNCTYPE(None, c_void_p, c_void_p, c_int, c_char_p, c_char_p, c_int64, c_int64)
_Commit = ctypes.CFUNCTYPE(c_int, c_void_p)
_Extension = ctypes.CFUNCTYPE(c_int, c_void_p, c_void_p, c_void_p)

# The module that Python has loaded, whose SQLite is the one in use. These calls are too short to be
# worth releasing the interpreter's lock for. Raises AttributeError where the hook is not compiled in.
_library = ctypes.PyDLL(getattr(_sqlite3, "__file__", None))


def _function(name: str, result: Any, *arguments: Any) -> Any:
    function = _library[f"sqlite3_{name}"]
    function.restype = result
    if arguments:  # converting costs, so the hot calls are given ctypes values and declare nothing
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
# The thread that forks holds it, and is the one thread that the child has.
os.register_at_fork(
    before=_opening.acquire, after_in_parent=_opening.release, after_in_child=_opening.release
)


def _remember_handle(handle: int, _message: int, _api: int) -> int:
    _opened.handle = handle
    return 0


_note_handle = _Extension(_remember_handle)


def open_with_handle(open_connection: Callable[[], object]) -> int | None:
    """Python hides the `sqlite3*`, but SQLite shows it to every automatic extension."""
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
    """The hooks of one connection. An exception inside one is kept in `errors`, never dropped."""

    def __init__(self, handle: int) -> None:
        self._handle = c_void_p(handle)
        self._value = c_void_p()
        self._value_reference = ctypes.byref(self._value)
        self._callbacks: tuple[Any, Any] = None, None
        self._listener: Any = None
        self.errors: list[BaseException] = []

    def install(self, on_change: OnChange, on_commit: Callable[[], None]) -> None:
        # A signal that arrives while SQLite runs is raised at the next Python instruction. In a plain
        # function that comes before any `try`, and ctypes would swallow Ctrl-C and the row with it.
        # A generator resumes inside its `try`; `max` is only a way to send it each argument from C.
        errors: list[BaseException] = []
        changes, commits = _on_change(on_change, errors), _on_commit(on_commit, errors)
        next(changes), next(commits)
        callbacks = _Preupdate(partial(max, key=changes.send)), _Commit(commits.send)
        self._set(callbacks)
        self.errors, self._listener = errors, changes

    @property
    def failed(self) -> bool:
        """Whether a change may have gone unheard since the hooks were installed."""
        return bool(self.errors) or not self._listener.gi_suspended

    def is_writing(self, schema: str) -> bool:
        return bool(
            _transaction_state(self._handle, schema.encode(errors="surrogateescape")) == _WRITING
        )

    def remove(self) -> None:
        self._set((None, None))

    def _set(self, callbacks: tuple[Any, Any]) -> None:
        _preupdate_hook(self._handle, callbacks[0], None)
        _commit_hook(self._handle, callbacks[1], None)
        self._callbacks = callbacks

    def read(self, new: bool, position: int) -> object:
        """One value of the row that is changing. Only for use inside the pre-update hook."""
        if (_new if new else _old)(self._handle, position, self._value_reference):
            raise IndexError(f"SQLite has no column {position} in this row")
        value = self._value
        kind = _type(value)
        if kind == _INTEGER:
            return _integer(value)
        if kind == _TEXT:
            return _text(value)[: _size(value)].decode("utf-8", "surrogateescape")
        if kind == _FLOAT:
            number = _float(value)
            return number if math.isfinite(number) else Decimal(number)  # which JSON will refuse
        if kind == _BLOB:
            return _blob(value)[:size] if (size := _size(value)) else b""
        return None

    @property
    def last_address(self) -> int | None:
        """Where the value last read lives."""
        return self._value.value

    def counters(self) -> tuple[int, int]:
        return _last_insert_rowid(self._handle), _changes(self._handle)

    def set_last_insert_rowid(self, rowid: int) -> None:
        _set_last_insert_rowid(self._handle, rowid)


def _on_change(callback: OnChange, errors: list[BaseException]) -> Generator[int, Any, None]:
    try:
        while True:
            yield 0  # the context, and then the connection
            yield 0
            callback((yield 0), (yield 0), (yield 0), (yield 0), (yield 0))
    except GeneratorExit:
        return
    except BaseException as error:
        errors.append(error)
    while True:  # deaf until the hooks are installed again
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
