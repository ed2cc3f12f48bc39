"""Keeping a database writable for its owner when another user opens it.

Even a reader of a database in WAL mode creates its companions, the `-wal` and `-shm` files, if they
are missing. They get the database's permissions but the reader's user and group, and they remain
after the reader closes. A user who cannot write them can then no longer write the database.
"""

import os
import pwd
import stat
import tempfile
from contextlib import suppress
from pathlib import Path

from ftsync_producers.shared.errors import StorageError

_ALL_WRITE = stat.S_IWGRP | stat.S_IWOTH


def wal_files(database: Path) -> tuple[Path, Path]:
    return Path(f"{database}-wal"), Path(f"{database}-shm")


def protect(database: Path) -> bool:
    """Make sure that opening the database locks none of its writers out, or raise StorageError.

    Returns True if the companions had to be given the database's group, which SQLite would not do.
    """
    try:
        db_stat = database.stat()
    except OSError:
        return False  # opening the database will report the error
    user = os.geteuid()
    # When root creates these files, SQLite gives them to the database's owner.
    if user == 0 or db_stat.st_mode & _ALL_WRITE == _ALL_WRITE:
        return False
    shared = bool(db_stat.st_mode & stat.S_IWGRP)
    owner_can_write = db_stat.st_uid in (user, 0) or (shared and _owner_is_in_group(db_stat))
    group_can_write = not shared or _group_of_new_files(database.parent) == db_stat.st_gid
    if owner_can_write and group_can_write:
        return False
    if not os.access(database.parent, os.W_OK, effective_ids=True):
        return False  # this user cannot create the companions at all
    if not (owner_can_write and _give_companions_to_group(database, db_stat)):
        raise StorageError(
            f"{database}: belongs to user {_user_name(db_stat.st_uid)} and group {db_stat.st_gid}. "
            f"Opening it as user {_user_name(user)} could leave -wal and -shm files that they "
            "cannot write. Run ftsync as the file's owner, and as a member of its group."
        )
    return True


def _owner_is_in_group(db_stat: os.stat_result) -> bool:
    try:
        owner = pwd.getpwuid(db_stat.st_uid)
    except KeyError:
        # The owner has no account here, as in a container, so trust the group's write permission.
        return True
    return db_stat.st_gid in os.getgrouplist(owner.pw_name, owner.pw_gid)


def _group_of_new_files(folder: Path) -> int:
    info = folder.stat()
    return info.st_gid if info.st_mode & stat.S_ISGID else os.getegid()


def _give_companions_to_group(database: Path, db_stat: os.stat_result) -> bool:
    """Give the companions the database's group, creating them before SQLite can.

    Returns False if this process is not in that group.
    """
    if db_stat.st_gid not in (os.getegid(), *os.getgroups()):
        return False
    for companion in wal_files(database):
        try:
            info = companion.stat()
            if info.st_uid == os.geteuid() and info.st_gid != db_stat.st_gid:
                os.chown(companion, -1, db_stat.st_gid)
        except FileNotFoundError:
            _create_atomically(companion, db_stat)
    return True


def _create_atomically(path: Path, db_stat: os.stat_result) -> None:
    # Use a temporary name first, so that no writer ever finds the file with the wrong permissions.
    descriptor, temporary = tempfile.mkstemp(dir=path.parent)
    try:
        os.fchown(descriptor, -1, db_stat.st_gid)
        os.fchmod(descriptor, stat.S_IMODE(db_stat.st_mode))
    finally:
        os.close(descriptor)
    with suppress(FileExistsError):
        os.link(temporary, path)
    Path(temporary).unlink()


def _user_name(user: int) -> str:
    try:
        return pwd.getpwuid(user).pw_name
    except KeyError:
        return str(user)
