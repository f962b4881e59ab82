"""Refusing sizes that cannot fit, before anything is allocated."""

import contextlib
import math
import mmap
import os
import sys
from pathlib import Path

# Counts are int32, and this many can be added to the largest budget without an overflow.
_MOST_ROWS = 100_000_000
# Less than this always fits, so the system is not asked.
_SMALL = 50_000_000
# The bytes for each number of a batch: a step holds about eight copies of it, in float32 at least.
_BYTES_IN_A_BATCH = 32
_UNITS = ("B", "kB", "MB", "GB", "TB", "PB", "EB")
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def check_size(what: str, rows: int, bytes_per_row: int, cure: str) -> None:
    """Raise `ValueError` unless there is room for `what`, which has so many rows."""
    size = rows * bytes_per_row
    if size > _SMALL and size > (available := available_memory()):
        raise ValueError(
            f"{what} needs about {spell_size(size)}, and there is {spell_size(available)} of "
            f"memory. {cure}"
        )
    if rows > _MOST_ROWS:
        raise ValueError(f"{what} is beyond the limit of {_MOST_ROWS:,}. {cure}")


def check_batch(method: str, option: str, rows: int, dim: int) -> None:
    """Raise unless there is room for a batch of `rows` points, a number that `option` sets."""
    check_size(
        f"{method}: a batch of {rows:,} points in {dim:,} dimensions",
        rows,
        # Each point also has a value, a key and a mask.
        (dim + 4) * _BYTES_IN_A_BATCH,
        f"Lower {option}, or use method='spsa', which needs two points.",
    )


def spell_size(size: float) -> str:
    """A number of bytes in words."""
    power = min(int(math.log10(max(size, 1)) // 3), len(_UNITS) - 1)
    return f"{size / 1000**power:,.1f} {_UNITS[power]}"


def available_memory() -> float:
    """The bytes that the machine, its container and `ulimit` allow; infinite if that is unknown."""
    limits = [math.inf, *_left_under_ulimit()]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def _left_under_ulimit() -> list[int]:
    """What `ulimit -v` and `-d` still allow. JAX's threads alone use up gigabytes of either."""
    if sys.platform == "win32":
        return []
    import resource

    pages = data_pages = 0
    with contextlib.suppress(OSError, ValueError):  # Only Linux has this file.
        pages, *_, data_pages, _ = map(int, Path("/proc/self/statm").read_text().split())
    used = {resource.RLIMIT_AS: pages, resource.RLIMIT_DATA: data_pages}
    return [
        max(limit - count * mmap.PAGESIZE, 0)
        for kind, count in used.items()
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY
    ]
