"""Between a method's batch and the calls that it costs."""

import jax
import numpy as np
from jaxtyping import Float

from randjax.drivers.host.repeats import Repeats
from randjax.drivers.host.stepper import Stepper
from randjax.drivers.plan import Plan


class Screen:
    """Rounds each batch as the objective will see it, and frees the rows that need no call."""

    def __init__(self, plan: Plan, *, noisy: bool) -> None:
        self._task = jax.device_get(plan.task)
        self._repeats = None if noisy else Repeats()
        self._spared: dict[int, Float[np.ndarray, " d"]] = {}

    @classmethod
    def of(cls, plan: Plan, *, noisy: bool) -> "Screen | None":
        """A screen, unless the plan has nothing for one to do."""
        return None if plan.task.discrete is None else cls(plan, noisy=noisy)

    def admit(self, stepper: Stepper) -> Float[np.ndarray, "b d"]:
        """Amend the stepper's batch, and return the points to evaluate."""
        points, mask = self._task.snap(stepper.points), stepper.mask
        if self._repeats is not None:
            spared = self._repeats.find(points, mask)
            self._spared = {row: points[row] for row in np.flatnonzero(spared).tolist()}
            if self._spared:
                stepper.amend(mask=mask & ~spared, free=spared)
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
