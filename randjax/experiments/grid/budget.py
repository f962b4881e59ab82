"""A count of evaluations, which may be a multiple of the dimension."""

import re
from typing import Any, NamedTuple

from randjax.checks.fields import whole_number
from randjax.core.task import read_budget


class Budget(NamedTuple):
    """`base` evaluations, or that many for each dimension."""

    base: int
    per_dim: bool = False

    def at(self, dim: int) -> int:
        """The evaluations in `dim` dimensions."""
        return read_budget(self.base * dim if self.per_dim else self.base)

    def describe(self) -> int | str:
        """As `read_count` takes it."""
        return f"{self.base}d" if self.per_dim else self.base


def read_count(name: str, given: Any) -> Budget:
    """A whole number, or text such as "100d"."""
    if not isinstance(given, str):
        return Budget(whole_number(name, given, at_least=1))
    if multiple := re.fullmatch(r"\s*0*([1-9]\d*)\s*[*×]?\s*d\s*", given, re.IGNORECASE):
        return Budget(int(multiple[1]), per_dim=True)
    raise ValueError(
        f"{name} must be a whole number, or a multiple of the dimension such as '100d'; "
        f"got {given!r}."
    )
