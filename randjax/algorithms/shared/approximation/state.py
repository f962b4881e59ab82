"""The state that `spsa`, `kiefer_wolfowitz` and `kernel_sa` share."""

import dataclasses
from typing import Any, NamedTuple, Self

import equinox as eqx
from jaxtyping import Array, Float, Int

from randjax.algorithms.shared.approximation.calibration import Calibration


class Held(NamedTuple):
    """With one measurement a batch: the first half of a pair, or between pairs the baseline."""

    value: Float[Array, ""]
    perturbation: Float[Array, "1 d"]
    weight: Float[Array, "1 d"]


class ApproximationState(eqx.Module):
    """A run of stochastic approximation.

    Attributes:
        x: The iterate.
        value: The anchor's value if the gain is fitted, else the mean of its probes.
        steps: The batches so far.
        A: The offset of the gain's schedule.
        anchor: The last iterate that passed a check or, with a given gain, had finite values.
        wary: A countdown after a bad value. While it is positive, the anchor is the answer.
        mean: The average of the iterates, with `average=True`.
        calibration: The running fit, unless the gain or an optimiser is given.
        optimizer: The state of the optax optimiser, if there is one.
    """

    x: Float[Array, " d"]
    value: Float[Array, ""]
    steps: Int[Array, ""]
    A: Float[Array, ""]
    anchor: Float[Array, " d"]
    wary: Int[Array, ""]
    mean: Float[Array, " d"] | None
    calibration: Calibration | None = None
    optimizer: Any = None
    _held: Held | None = None
    # The gains a and c, each as a constant vector times a number, so a refit writes no vector.
    _units: tuple[Float[Array, " d"], Float[Array, " d"]] = eqx.field(kw_only=True)
    _factors: tuple[Float[Array, ""], Float[Array, ""]] = eqx.field(kw_only=True)

    @property
    def n(self) -> Float[Array, ""]:
        """The number of the next step, from 1."""
        return (self.steps + 1).astype(self.x.dtype)

    @property
    def fit(self) -> Calibration:
        """The `calibration` of a run that has one."""
        assert self.calibration is not None
        return self.calibration

    @property
    def a(self) -> Float[Array, " d"]:
        """The a of each coordinate, given or fitted, for which the gain is now a/(n + A)^alpha."""
        return self._current_units[0] * self._factors[0][..., None]

    @property
    def c(self) -> Float[Array, " d"]:
        """The c of each coordinate, given or fitted, for which the radius is now c/n^gamma."""
        return self._current_units[1] * self._factors[1][..., None]

    @property
    def _current_units(self) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
        return self._units

    def replace(self, **changes: Any) -> Self:
        """A copy with some attributes changed."""
        return dataclasses.replace(self, **changes)
