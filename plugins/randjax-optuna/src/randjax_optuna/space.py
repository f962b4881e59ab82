"""Optuna's parameters as randjax's variables."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution

import randjax

Params = dict[str, Any]

# A finer grid is searched as a real variable.
_MOST_STEPS = 10**9
_ROUNDING = 1e-4  # in steps


class Category:
    """A categorical parameter, searched by its place among the choices."""

    def __init__(self, distribution: CategoricalDistribution) -> None:
        self._distribution, self.middle = distribution, 0

    def marker(self) -> Any:
        return randjax.Choice(range(len(self._distribution.choices)))

    def holds(self, value: Any) -> bool:
        return True

    def encode(self, value: Any) -> Any:
        return int(self._distribution.to_internal_repr(value))

    def decode(self, number: Any) -> Any:
        return self._distribution.choices[int(number)]

    def neighbours(self, value: Any) -> list[Any]:
        return [
            other for i, other in enumerate(self._distribution.choices) if i != self.encode(value)
        ]


class Range:
    """A float, searched as it is."""

    def __init__(self, distribution: Any) -> None:
        self._low, self._high, self._log = distribution.low, distribution.high, distribution.log
        self._step = distribution.step

    @property
    def middle(self) -> Any:
        if self._log:
            return math.sqrt(self._low) * math.sqrt(self._high)
        return self._low / 2 + self._high / 2

    def marker(self) -> Any:
        return randjax.Real(self.middle, lower=self._low, upper=self._high, log=self._log)

    def holds(self, value: Any) -> bool:
        return bool(self._low <= value <= self._high)

    def encode(self, value: Any) -> Any:
        return float(value)

    def decode(self, number: Any) -> Any:
        return min(max(float(number), self._low), self._high)

    def neighbours(self, value: Any) -> list[Any]:
        shifts = () if self._step is None else (-1, 1)
        return [self._after(self._steps_to(value) + shift) for shift in shifts]

    def _steps_to(self, value: Any) -> int:
        return round((value - self._low) / self._step)

    def _after(self, steps: int) -> Any:
        return min(max(self._low + steps * self._step, self._low), self._high)


class Grid(Range):
    """An integer or a float with a step, searched by its count of steps."""

    @property
    def middle(self) -> Any:
        return self._steps_to(self._high) // 2

    def marker(self) -> Any:
        return randjax.Integer(self.middle, lower=0, upper=self._steps_to(self._high))

    def holds(self, value: Any) -> bool:
        """An earlier range may have had another step."""
        nearest = self._after(self._steps_to(value))
        return abs(value - nearest) <= _ROUNDING * self._step

    def encode(self, value: Any) -> Any:
        return self._steps_to(value)

    def decode(self, number: Any) -> Any:
        return self._after(int(number))


class Rounded(Range):
    """A logarithmic or very fine grid, searched as a float."""

    def marker(self) -> Any:
        lower, upper = self._low - self._step / 2, self._high + self._step / 2
        return randjax.Real(self.middle, lower=lower, upper=upper, log=self._log)

    def decode(self, number: Any) -> Any:
        return self._after(self._steps_to(float(number)))


def axis(distribution: Any) -> Category | Range:
    """The variable for one parameter."""
    if isinstance(distribution, CategoricalDistribution):
        return Category(distribution)
    if isinstance(distribution, FloatDistribution) and distribution.step is None:
        return Range(distribution)
    is_fine = distribution.high - distribution.low > _MOST_STEPS * distribution.step
    return Rounded(distribution) if distribution.log or is_fine else Grid(distribution)


class Space:
    """Several parameters. Variables go by position, so that like spaces share compiled code."""

    def __init__(self, distributions: Mapping[str, BaseDistribution]) -> None:
        self.distributions = dict(distributions)
        self._axes = {name: axis(distribution) for name, distribution in distributions.items()}
        self.x0 = {i: a.marker() for i, a in enumerate(self._axes.values())}

    def holds(self, params: Params) -> bool:
        """Whether a trial has all these parameters, at values that their ranges allow."""
        return all(name in params and a.holds(params[name]) for name, a in self._axes.items())

    def encode(self, params: Params) -> tuple[Any, ...]:
        """The variables' values, which are equal for equal parameters."""
        return tuple(a.encode(params[name]) for name, a in self._axes.items())

    def decode(self, x: Any) -> Params:
        return {name: a.decode(x[i]) for i, (name, a) in enumerate(self._axes.items())}

    def neighbours(self, point: tuple[Any, ...]) -> Iterator[Params]:
        """The parameters at `point`, with one moved by a step or to another category."""
        params = self.decode(point)
        for name, a in self._axes.items():
            yield from (params | {name: other} for other in a.neighbours(params[name]))
