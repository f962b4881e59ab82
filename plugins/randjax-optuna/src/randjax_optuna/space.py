"""Optuna's parameters as coordinates of the unit cube."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from optuna.distributions import BaseDistribution, CategoricalDistribution

Params = dict[str, Any]

_STEP = 0.2
# A choice has a coordinate for each category, and the highest wins. One step can change it.
_CHOSEN, _NOT_CHOSEN = 0.55, 0.45


class Number:
    """A float or an integer. On a grid, each value has a cell of the interval."""

    size = 1

    def __init__(self, distribution: Any) -> None:
        self._low, self._high, self._step = distribution.low, distribution.high, distribution.step
        self._log = distribution.log
        margin = (self._step or 0) / 2
        self._start, self._end = self._warp(self._low - margin), self._warp(self._high + margin)
        self.scale = max(_STEP, 2 * margin / (self._high - self._low + 2 * margin or 1))

    def encode(self, value: Any) -> list[float]:
        return [(self._warp(value) - self._start) / (self._end - self._start)]

    def decode(self, unit: np.ndarray) -> Any:
        value = (1 - float(unit[0])) * self._start + float(unit[0]) * self._end
        value = math.exp(value) if self._log else value
        if self._step is not None:
            value = self._low + round((value - self._low) / self._step) * self._step
        return min(max(value, self._low), self._high)

    def neighbours(self, value: Any) -> list[Any]:
        if self._step is None:
            return []
        index = round((value - self._low) / self._step)
        beside = (self._low + (index + shift) * self._step for shift in (-1, 1))
        return [other for other in beside if self._low <= other <= self._high]

    def _warp(self, value: float) -> float:
        return math.log(value) if self._log else value


class Choice:
    """A categorical parameter."""

    scale = _STEP

    def __init__(self, distribution: CategoricalDistribution) -> None:
        self._distribution = distribution
        self.size = len(distribution.choices)

    def encode(self, value: Any) -> list[float]:
        chosen = self._distribution.to_internal_repr(value)
        return [_CHOSEN if i == chosen else _NOT_CHOSEN for i in range(self.size)]

    def decode(self, unit: np.ndarray) -> Any:
        return self._distribution.choices[int(np.argmax(unit))]

    def neighbours(self, value: Any) -> list[Any]:
        chosen = self._distribution.to_internal_repr(value)
        return [other for i, other in enumerate(self._distribution.choices) if i != chosen]


def axis(distribution: BaseDistribution) -> Number | Choice:
    """The coordinates of one parameter."""
    if isinstance(distribution, CategoricalDistribution):
        return Choice(distribution)
    return Number(distribution)


class Space:
    """Several parameters, side by side."""

    def __init__(self, distributions: Mapping[str, BaseDistribution]) -> None:
        self.distributions = dict(distributions)
        self._axes = {name: axis(distribution) for name, distribution in distributions.items()}
        self.scale = np.array([a.scale for a in self._axes.values() for _ in range(a.size)])

    def holds(self, params: Params, distributions: Mapping[str, BaseDistribution]) -> bool:
        """Whether a trial has all these parameters, within their ranges."""
        if any(distributions.get(name) != own for name, own in self.distributions.items()):
            return False
        point = self.encode(params)
        return bool(np.all((point >= 0) & (point <= 1)))

    def encode(self, params: Params) -> np.ndarray:
        return np.array([u for name, a in self._axes.items() for u in a.encode(params[name])])

    def decode(self, point: np.ndarray) -> Params:
        parts = np.split(point, np.cumsum([a.size for a in self._axes.values()])[:-1])
        pairs = zip(self._axes.items(), parts, strict=True)
        return {name: a.decode(part) for (name, a), part in pairs}

    def name(self, params: Params) -> bytes:
        """Equal for equal parameters."""
        return self.encode(params).tobytes()

    def neighbours(self, params: Params) -> Iterator[Params]:
        """`params` with one integer moved by a step, or with one other category."""
        own = {name: params[name] for name in self._axes}
        for name, a in self._axes.items():
            yield from (own | {name: other} for other in a.neighbours(own[name]))
