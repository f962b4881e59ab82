"""The radius of fitted steps: the user's schedule, or free for the fit to choose."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Float

from randjax.algorithms.shared.approximation.calibration import FIRST_RADIUS, Calibration, Leeway
from randjax.algorithms.shared.approximation.probes import Probes, Stencil
from randjax.algorithms.shared.approximation.state import ApproximationState
from randjax.algorithms.shared.approximation.steps import Radius
from randjax.checks.fields import Number

# Near a bound, the radius shrinks to this share of itself before the probes' centre moves inwards.
_NARROWEST = 0.5
# In units that the run has found, that share halves up to this often as the run stalls.
_HALVINGS = 8
# A step is at most four radii long, so it then stays within half a period.
_RADII_IN_A_PERIOD = 8


@dataclasses.dataclass(frozen=True)
class GivenRadius:
    """c/n^gamma, whatever the fit finds."""

    schedule: Radius

    @property
    def unit(self) -> Float[Array, " d"]:
        return self.schedule.unit

    def in_units(self, fit: Calibration, n: Float[Array, ""]) -> Number:
        return n**-self.schedule.gamma

    def stencil(self, state: ApproximationState, probes: Probes) -> Stencil:
        return probes.stencil(state.x, self.unit * self.in_units(state.fit, state.n), _NARROWEST)

    def leeway(self, state: ApproximationState, probes: Probes) -> Leeway:
        """However small the radius, a step may be as long as a default first radius."""
        shortest = jnp.min(probes.task.scale / self.unit)
        return Leeway(1.0, 1.0, reach=FIRST_RADIUS * state.n**self.schedule.gamma * shortest)


@dataclasses.dataclass(frozen=True)
class FreeRadius:
    """The fit's own radius, times each coordinate's `unit`."""

    unit: Float[Array, " d"]

    def in_units(self, fit: Calibration, n: Float[Array, ""]) -> Number:
        return fit.radius

    def stencil(self, state: ApproximationState, probes: Probes) -> Stencil:
        radius, period = self.unit * state.fit.radius, probes.task.period
        if period is not None:
            radius = jnp.minimum(radius, period / (_RADII_IN_A_PERIOD * probes.design.extent))
        return probes.stencil(state.x, radius, self._narrowest(state, probes))

    def leeway(self, state: ApproximationState, probes: Probes) -> Leeway:
        """From what rounding still resolves to what the widest coordinate has room for."""
        task, extent = probes.task, probes.design.extent
        info, width = jnp.finfo(task.dtype), task.upper / 4 - task.lower / 4
        if task.period is not None:
            width = jnp.minimum(width, task.period / _RADII_IN_A_PERIOD)
        resolved = 4 * float(info.eps) * jnp.max(jnp.where(width > 0, abs(state.x) / self.unit, 0))
        smallest = jnp.maximum(resolved, float(info.tiny) ** 0.4)
        largest = jnp.clip(jnp.max(width / self.unit), smallest, 1e6)
        return Leeway(smallest / extent, largest / extent, reach=0.0)

    def _narrowest(self, state: ApproximationState, probes: Probes) -> Number:
        return _NARROWEST


class FoundRadius(FreeRadius):
    """The same, in units that the run has found for itself."""

    def _narrowest(self, state: ApproximationState, probes: Probes) -> Number:
        """Probes that a bound pushes inwards miss a minimum near it, so a stall narrows them."""
        stalled = state.fit.stalled * (2 / probes.measurements) / probes.planned_steps
        return _NARROWEST * jnp.exp2(-_HALVINGS * jnp.minimum(stalled, 1))
