"""Holding a folder against other runs, by a lock on a file in it."""

import contextlib
import os
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

# It is never deleted, or a run that waits for the old file could pass one that holds a new file.
LOCK_FILE = ".randjax.lock"
_held: set[int] = set()


@contextlib.contextmanager
def locked(folder: Path, busy_message: str, *, wait: bool = False) -> Iterator[None]:
    """Hold a folder. If another run holds it already, `wait` or raise `ValueError`.

    The system frees the lock when its process ends, however that happens. Where the file system
    has no locks, the run goes on with a warning.
    """
    with contextlib.ExitStack() as stack:
        try:
            # NFS grants an exclusive lock only on a file that is open for writing.
            descriptor = os.open(folder / LOCK_FILE, os.O_RDWR | os.O_CREAT, 0o666)
            _held.add(descriptor)
            stack.callback(_close, descriptor)
            _lock(descriptor, wait)
        except BlockingIOError:
            raise ValueError(busy_message) from None
        except OSError as error:
            warnings.warn(
                f"Could not lock {folder / LOCK_FILE}: {error.strerror or error}. Two runs that "
                "use this folder at once will lose results, so use it from one at a time.",
                RuntimeWarning,
                stacklevel=1,
            )
        yield


def _close(descriptor: int) -> None:
    if descriptor in _held:
        _held.remove(descriptor)
        with contextlib.suppress(OSError):
            _unlock(descriptor)
        os.close(descriptor)


def _drop_inherited_locks() -> None:
    """A forked worker would otherwise keep its parent's locks after the parent is killed."""
    while _held:
        os.close(_held.pop())


if sys.platform == "win32":
    import msvcrt

    def _lock(descriptor: int, wait: bool) -> None:
        while True:
            try:
                return msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
            except PermissionError:
                if not wait:
                    raise BlockingIOError from None
                time.sleep(0.01)

    def _unlock(descriptor: int) -> None:
        msvcrt.locking(descriptor, msvcrt.LK_UNLCK, 1)

else:
    import fcntl

    def _lock(descriptor: int, wait: bool) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))

    def _unlock(descriptor: int) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_UN)

    os.register_at_fork(after_in_child=_drop_inherited_locks)
