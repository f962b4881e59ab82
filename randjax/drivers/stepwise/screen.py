"""Between a method's batch and the calls that it costs, as `core.screening` is in a program."""

import jax
import numpy as np
from jaxtyping import Bool, Float

from randjax.core.constraints.repair import Repairer
from randjax.drivers.plan import Plan
from randjax.drivers.stepwise.repeats import Repeats
from randjax.drivers.stepwise.stepper import Stepper


class Screen:
    """Repairs and rounds each batch, and frees the rows that are infeasible or need no call."""

    def __init__(self, plan: Plan, *, noisy: bool) -> None:
        self._task, self._repairer = jax.device_get(plan.task), plan.repairer()
        self._repeats = None if noisy else Repeats()
        self._spared: dict[int, Float[np.ndarray, " d"]] = {}

    @classmethod
    def of(cls, plan: Plan, *, noisy: bool) -> "Screen | None":
        """A screen, unless the plan has nothing for one to do."""
        return None if plan.task.is_plain else cls(plan, noisy=noisy)

    def admit(self, stepper: Stepper) -> Float[np.ndarray, "b d"]:
        """Amend the stepper's batch, and return the points to evaluate."""
        asked = paid = stepper.mask
        if self._repairer is not None:
            paid = self._repair(self._repairer, stepper)
        points = self._task.snap(stepper.points)
        if self._repeats is not None:
            spared = self._repeats.find(points, paid)
            self._spared = {row: points[row] for row in np.flatnonzero(spared).tolist()}
            paid = paid & ~spared
        if (paid != asked).any():
            stepper.amend(mask=paid, free=asked & ~paid)
        return points

    def note(self, point: Float[np.ndarray, " d"], value: float) -> None:
        """Take in an evaluation, in the objective's own sign."""
        if self._repeats is not None:
            self._repeats.note(point, value)

    def complete(self, values: Float[np.ndarray, " b"]) -> None:
        """Fill in the spared rows, once the others have been told."""
        if self._repeats is not None:
            for row, point in self._spared.items():
                values[row] = self._repeats.value(point)

    def _repair(self, repairer: Repairer, stepper: Stepper) -> Bool[np.ndarray, " b"]:
        """Move the stepper's points, and return its rows that are then feasible."""
        points, feasible, guide = stepper.points, stepper.mask, stepper.guide
        distance = np.zeros(len(points), points.dtype)
        clipped = np.clip(points, *self._task.bounds or (None, np.inf))
        for row in np.flatnonzero(feasible):
            x, feasible[row], distance[row], _ = repairer.repair(points[row], guide)
            clipped[row] = np.where(x == self._task.snap(points[row]), clipped[row], x)
        stepper.amend(points=clipped, distance=distance)
        return feasible
