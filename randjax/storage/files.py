"""Keeping files whole when a writer crashes, and naming them when a write fails."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from randjax.storage.locks import LOCK_FILE

TEMPORARY_SUFFIX = ".partial"
# What file managers leave in a folder that they have shown.
_LITTER = {".ds_store", ".directory", "desktop.ini", "thumbs.db", LOCK_FILE}


@contextlib.contextmanager
def atomic_write(path: Path) -> Iterator[BinaryIO]:
    """Open a temporary file that replaces `path` once it is whole and on disk."""
    temporary = path.with_name(f".{uuid.uuid4().hex}{TEMPORARY_SUFFIX}")
    with writing_to(path):
        try:
            with temporary.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            temporary.replace(path)
            _sync_folder(path.parent)
        finally:
            temporary.unlink(missing_ok=True)


@contextlib.contextmanager
def writing_to(path: Path) -> Iterator[None]:
    """Name `path` in an `OSError`, which by itself names no file, or a temporary one."""
    try:
        yield
    except OSError as error:
        message = f"Could not write {path}: {error.strerror or error}."
        raise OSError(error.errno, f"{message} What was saved before is intact.") from error


def holds_files(folder: Path) -> bool:
    """Whether a folder holds anything but litter and the leftovers of a killed write."""
    return any(
        path.suffix != TEMPORARY_SUFFIX
        and path.name.lower() not in _LITTER
        and not path.name.startswith("._")
        for path in folder.glob("*")
    )


def _sync_folder(folder: Path) -> None:
    """Make a rename last, where folders can be synced."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
