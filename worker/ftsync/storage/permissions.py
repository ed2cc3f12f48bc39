"""Giving the files beside a source no more permissions than the source has."""

import os
import stat
from pathlib import Path


def create_private(path: Path, like: Path) -> None:
    """Create an empty file that can be read only by users who can read `like`."""
    model = like.stat()
    descriptor = os.open(path, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600)
    try:
        mode = model.st_mode & 0o666 | 0o600
        try:
            os.fchown(descriptor, model.st_uid if os.geteuid() == 0 else -1, model.st_gid)
        except OSError:
            mode &= ~0o070  # the group is not the source's, so it gets nothing
        os.fchmod(descriptor, mode)
    finally:
        os.close(descriptor)


def restrict_to(path: Path, like: Path) -> None:
    """Remove from `path` any permission that `like` lacks, except the owner's reading and writing."""
    mode, allowed = stat.S_IMODE(path.stat().st_mode), like.stat().st_mode | 0o600
    if mode & ~allowed:
        path.chmod(mode & allowed)
