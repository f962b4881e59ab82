"""The kinds of part that have names. Their classes are imported only to check an entry."""

import dataclasses
import pkgutil
from typing import Any

from randjax.checks.names import unknown_name


@dataclasses.dataclass(frozen=True)
class Kind:
    """What may stand under one group of entry points.

    Attributes:
        base: Where its base class lives.
        noun: An instance of that class, in words.
        has_options: An entry may also be the class, or a function that makes an instance.
    """

    group: str
    base: str
    noun: str
    has_options: bool = False

    @property
    def expected(self) -> str:
        return self.noun + ", its class, or a function that makes one" * self.has_options

    def is_instance(self, entry: Any) -> bool:
        return isinstance(entry, pkgutil.resolve_name(self.base))

    def declares(self, entry: Any) -> bool:
        """Whether the entry's own type shows that it is of this kind."""
        if isinstance(entry, type):
            return self.has_options and issubclass(entry, pkgutil.resolve_name(self.base))
        return self.is_instance(entry)

    def accepts(self, entry: Any) -> bool:
        is_function = callable(entry) and not isinstance(entry, type)
        return self.declares(entry) or (self.has_options and is_function)


KINDS = {
    "method": Kind(
        "randjax.algorithms", "randjax.core.algorithm:Algorithm", "an Algorithm", has_options=True
    ),
    "solver": Kind("randjax.solvers", "randjax.core.solver:Solver", "a Solver object"),
    "problem": Kind("randjax.problems", "randjax.problems:Problem", "a Problem object"),
    "suite": Kind("randjax.suites", "randjax.problems:Suite", "a Suite object"),
    "noise": Kind("randjax.noise", "randjax.problems:Noise", "a Noise", has_options=True),
    "estimator": Kind(
        "randjax.estimators", "randjax.gradients:Estimator", "an Estimator", has_options=True
    ),
}


def read_kind(name: str) -> Kind:
    if name not in KINDS:
        raise ValueError(unknown_name("kind", name, KINDS))
    return KINDS[name]


def kind_of(entry: Any) -> str | None:
    """The kind of an entry that came with no group. A plain function makes a method."""
    for name, kind in KINDS.items():
        if kind.declares(entry):
            return name
    return "method" if KINDS["method"].accepts(entry) else None
