"""Keeping files whole when a writer crashes, or when two run at once."""

import contextlib
import os
import sys
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

TEMPORARY_SUFFIX = ".partial"
_LOCK_FILE = ".randjax.lock"
# What file managers leave in a folder that they have shown.
_LITTER = {".ds_store", ".directory", "desktop.ini", "thumbs.db", _LOCK_FILE}
_held: set[int] = set()


@contextlib.contextmanager
def atomic_write(path: Path) -> Iterator[BinaryIO]:
    """Open a temporary file that replaces `path` once it is whole and on disk."""
    temporary = path.with_name(f".{uuid.uuid4().hex}{TEMPORARY_SUFFIX}")
    try:
        with temporary.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
        _sync_folder(path.parent)
    finally:
        temporary.unlink(missing_ok=True)


def holds_files(folder: Path) -> bool:
    """Whether a folder holds anything but litter and the leftovers of a killed write."""
    return any(
        path.suffix != TEMPORARY_SUFFIX
        and path.name.lower() not in _LITTER
        and not path.name.startswith("._")
        for path in folder.glob("*")
    )


@contextlib.contextmanager
def locked(folder: Path, busy_message: str, *, wait: bool = False) -> Iterator[None]:
    """Hold a folder against other runs. If one holds it already, `wait` or raise `ValueError`."""
    lock = _lock_by_file if sys.platform == "win32" else _lock_itself
    with lock(folder, busy_message, wait):
        yield


@contextlib.contextmanager
def _lock_itself(folder: Path, busy_message: str, wait: bool) -> Iterator[None]:
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    _held.add(descriptor)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        except BlockingIOError:
            raise ValueError(busy_message) from None
        except OSError:
            pass  # Some network file systems have no locks.
        yield
    finally:
        if descriptor in _held:
            _held.remove(descriptor)
            with contextlib.suppress(OSError):
                fcntl.flock(descriptor, fcntl.LOCK_UN)
            os.close(descriptor)


@contextlib.contextmanager
def _lock_by_file(folder: Path, busy_message: str, wait: bool) -> Iterator[None]:
    """Windows cannot lock a folder."""
    import filelock

    try:
        held = filelock.FileLock(folder / _LOCK_FILE).acquire(blocking=wait)
    except filelock.Timeout:
        raise ValueError(busy_message) from None
    with held:
        yield


def _sync_folder(folder: Path) -> None:
    """Make a rename last, where folders can be synced."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _drop_inherited_locks() -> None:
    """A forked worker would otherwise keep its parent's locks after the parent is killed."""
    while _held:
        os.close(_held.pop())


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_drop_inherited_locks)
