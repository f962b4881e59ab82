"""The user's cache folder. Whatever goes wrong with it costs only time."""

import contextlib
import hashlib
import os
import sys
from pathlib import Path

import platformdirs

from randjax.checks.switches import is_on
from randjax.storage.files import atomic_write

MOST_BYTES = 256 * 2**20
# Each new entry looks at all the others.
MOST_ENTRIES = 4096
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def cache_folder(part: str) -> Path | None:
    """A private folder in randjax's cache, or `None` if the cache is off or cannot be trusted."""
    if not is_on("RANDJAX_CACHE"):
        return None
    try:
        chosen = Path(os.environ.get("XDG_CACHE_HOME", ""))
        root = chosen / "randjax" if chosen.is_absolute() else _usual_root()
        folder = root / part
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        return folder if folder.is_absolute() and _is_private(folder) else None
    except (OSError, RuntimeError):  # There is no home, or it cannot be written.
        return None


def _usual_root() -> Path:
    root = platformdirs.user_cache_path("randjax", appauthor=False)
    if not root.is_absolute():
        raise RuntimeError("There is no home folder.")
    return root


def _is_private(folder: Path) -> bool:
    """Entries are machine code, so nobody else may be able to write them."""
    if sys.platform == "win32":
        return True
    status = folder.stat()
    return status.st_uid == os.getuid() and not status.st_mode & 0o022


def read(path: Path) -> bytes | None:
    """An entry's content, unless it is missing or damaged."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    return content if checksum == _checksum(path, content) else None


def write(path: Path, content: bytes) -> None:
    """Store an entry whole or not at all, and make room for it. A huge one would evict the rest."""
    if len(content) > MOST_BYTES // 2:
        return
    with contextlib.suppress(OSError), atomic_write(path) as file:
        file.write(_checksum(path, content) + content)
    trim(path.parent)


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def trim(folder: Path) -> None:
    """Remove the entries that were used longest ago, until the rest are within the limits."""
    entries = []
    with contextlib.suppress(OSError):
        for entry in list(os.scandir(folder)):
            with contextlib.suppress(OSError):  # Another process is trimming too.
                status = entry.stat()
                entries.append((max(status.st_atime, status.st_mtime), status.st_size, entry.path))
    total = 0
    for count, (_, size, path) in enumerate(sorted(entries, reverse=True), start=1):
        total += size
        if total > MOST_BYTES or count > MOST_ENTRIES:
            with contextlib.suppress(OSError):
                os.unlink(path)
