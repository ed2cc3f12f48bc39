"""Keeping a database writable for its owner when another user opens it.

Even a reader of a database in WAL mode creates its `-wal` and `-shm` files if they are not there.
They get the database's mode, but the reader's user and group, and they outlast the reader. Whoever
cannot write them can no longer write the database.
"""

import os
import pwd
import stat
import tempfile
from contextlib import suppress
from pathlib import Path

from ftsync_producers.shared.errors import StorageError

_EVERYONE_WRITES = stat.S_IWGRP | stat.S_IWOTH


def companions(database: Path) -> tuple[Path, Path]:
    return Path(f"{database}-wal"), Path(f"{database}-shm")


def protect(database: Path) -> bool:
    """Make sure that opening the database locks none of its writers out, or raise StorageError.

    Returns whether that took giving the companions a group that SQLite would not give them.
    """
    try:
        model = database.stat()
    except OSError:
        return False  # opening it will say why
    user = os.geteuid()
    # For root, SQLite hands the files to the database's owner.
    if user == 0 or model.st_mode & _EVERYONE_WRITES == _EVERYONE_WRITES:
        return False
    shared = bool(model.st_mode & stat.S_IWGRP)
    owner_can_write = model.st_uid in (user, 0) or (shared and _owner_is_in_group(model))
    group_can_write = not shared or _group_of_new_files(database.parent) == model.st_gid
    if owner_can_write and group_can_write:
        return False
    if not os.access(database.parent, os.W_OK, effective_ids=True):
        return False  # nothing can be created here
    if not (owner_can_write and _give_companions_to_group(database, model)):
        raise StorageError(
            f"{database}: belongs to user {_name(model.st_uid)} and group {model.st_gid}. Opening it "
            f"as user {_name(user)} could leave -wal and -shm files that they cannot write. "
            "Run ftsync as the file's owner, and as a member of its group."
        )
    return True


def _owner_is_in_group(model: os.stat_result) -> bool:
    try:
        owner = pwd.getpwuid(model.st_uid)
    except KeyError:
        return (
            True  # as in a container, where the group's write permission is all there is to go by
        )
    return model.st_gid in os.getgrouplist(owner.pw_name, owner.pw_gid)


def _group_of_new_files(folder: Path) -> int:
    found = folder.stat()
    return found.st_gid if found.st_mode & stat.S_ISGID else os.getegid()


def _give_companions_to_group(database: Path, model: os.stat_result) -> bool:
    """Put them in place with the right group before SQLite does so with the wrong one."""
    if model.st_gid not in (os.getegid(), *os.getgroups()):
        return False
    for companion in companions(database):
        try:
            found = companion.stat()
            if found.st_uid == os.geteuid() and found.st_gid != model.st_gid:
                os.chown(companion, -1, model.st_gid)
        except FileNotFoundError:
            _create_whole(companion, model)
    return True


def _create_whole(path: Path, model: os.stat_result) -> None:
    # Under another name first, so that no writer ever finds it with the wrong permissions.
    descriptor, draft = tempfile.mkstemp(dir=path.parent)
    try:
        os.fchown(descriptor, -1, model.st_gid)
        os.fchmod(descriptor, stat.S_IMODE(model.st_mode))
    finally:
        os.close(descriptor)
    with suppress(FileExistsError):
        os.link(draft, path)
    Path(draft).unlink()


def _name(user: int) -> str:
    try:
        return pwd.getpwuid(user).pw_name
    except KeyError:
        return str(user)
