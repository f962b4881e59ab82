"""How much memory there is, and sizes in words."""

import contextlib
import math
import os
import re
from pathlib import Path
from typing import Any

_UNITS = ("B", "kB", "MB", "GB", "TB", "PB", "EB")
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def read_size(size: Any) -> int:
    """A number of bytes, from a number or from text such as "500MB" or "2GiB"."""
    match = re.fullmatch(r"(\d+\.?\d*(?:e\+?\d+)?) *(?:([kmgt])(i?))?b?", str(size).strip().lower())
    if match:
        number, prefix, binary = match.groups()
        count = float(number) * (1024 if binary else 1000) ** " kmgt".index(prefix or " ")
        if 1 <= count < math.inf:
            return int(count)
    raise ValueError(f"memory must be a size such as '500MB' or '2GB', got {size!r}.")


def spell_size(size: float) -> str:
    """A number of bytes in words."""
    power = min(int(math.log10(max(size, 1)) // 3), len(_UNITS) - 1)
    return f"{size / 1000**power:,.1f} {_UNITS[power]}"


def machine_memory() -> float:
    """The bytes of memory in this machine or container; infinite if that is unknown."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)
