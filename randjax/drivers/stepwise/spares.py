"""Points for a `Study` to hand out while its method waits for values."""

import collections
import math
from typing import Any

import numpy as np

from randjax.core.state import State
from randjax.drivers.plan import Plan
from randjax.drivers.stepwise.cache import Point

# The logarithm of the radius moves by these steps, so it holds still if one draw in five succeeds.
_AFTER_SUCCESS, _AFTER_FAILURE = 0.4, -0.1
# Below this, draws could round to the centre and repeat it.
_LEAST = math.log(1e-4)


class SpareSampler:
    """Normal draws about the lowest point seen.

    Their spread starts at the task's scale and follows the one-fifth success rule, so the first
    rounds explore however small the method's probes are. It never falls below the spread of the
    method's own latest points.

    Attributes:
        numbers: The spare trials that are out.
    """

    def __init__(self, plan: Plan) -> None:
        self.numbers: set[int] = set()
        self._recent: collections.deque[Point] = collections.deque(maxlen=2 * plan.task.dim + 2)
        self._seed = plan.host_seed()
        self._log_radius, self._lowest = 0.0, math.inf

    def note_proposal(self, point: Point) -> None:
        """Take in a point that the method has asked for."""
        self._recent.append(point)

    def note_value(self, number: int, value: float) -> None:
        """Take in any trial's value, in the minimised sign."""
        is_lowest = -math.inf < value < self._lowest
        if is_lowest:
            self._lowest = value
        if number in self.numbers:
            self.numbers.remove(number)
            step = _AFTER_SUCCESS if is_lowest else _AFTER_FAILURE
            self._log_radius = min(max(self._log_radius + step, _LEAST), 0)

    def draw(self, number: int, state: State) -> Point:
        """The point for the trial with this number, within the bounds."""
        task, centre = state.task, np.asarray(state.best_x)
        normal = np.random.default_rng((*self._seed, number)).standard_normal(task.dim)
        with np.errstate(over="ignore", invalid="ignore"):
            offsets = (np.array([centre, *self._recent]) - centre) / task.scale
            spread = np.sqrt(np.sum(offsets**2, axis=0) / max(len(self._recent), 1))
            spread = np.where(spread > 0, spread, spread.max())
            point = centre + np.maximum(spread, math.exp(self._log_radius)) * task.scale * normal
            if task.bounds is not None:
                # Reflected first, or many draws would share one corner.
                nearest = np.clip(point, *task.bounds)
                point = np.clip(nearest + (nearest - point), *task.bounds)
        finite: Any = np.where(np.isfinite(point), point, centre).astype(task.dtype)
        return np.asarray(task.snap(finite))
