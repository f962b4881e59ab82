"""Reading the memory that an experiment may use."""

import math
import re
from typing import Any


def read_size(size: Any) -> int:
    """A number of bytes, from a number or from text such as "500MB" or "2GiB"."""
    match = re.fullmatch(r"(\d+\.?\d*(?:e\+?\d+)?) *(?:([kmgt])(i?))?b?", str(size).strip().lower())
    if match:
        number, prefix, binary = match.groups()
        count = float(number) * (1024 if binary else 1000) ** " kmgt".index(prefix or " ")
        if 1 <= count < math.inf:
            return int(count)
    raise ValueError(f"memory must be a size such as '500MB' or '2GB', got {size!r}.")
