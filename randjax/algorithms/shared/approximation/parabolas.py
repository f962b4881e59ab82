"""What a round of the scale search says of each axis: the values rise by slope·t + bend·t²."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from randjax.algorithms.shared import scale_search
from randjax.algorithms.shared.scale_search import ScaleSearch
from randjax.core.task import Task

# A minimum is believed up to this many steps away, and farther if no bend shows above the noise.
_FARTHEST_MINIMUM, _FARTHEST_ON_A_LINE = 10.0, 300.0


class Parabolas(NamedTuple):
    """The parabola through each axis's three values, with t counted in steps.

    Attributes:
        slope: The absolute value of the linear coefficient.
        bend: That of the quadratic one, or `inf` if a probe failed.
        noise: A change that noise or rounding could have made.
        walled: Whether the way down is barred, by a bound or by failed values.
    """

    slope: Float[Array, " k"]
    bend: Float[Array, " k"]
    noise: Float[Array, " k"]
    walled: Bool[Array, " k"]

    @classmethod
    def of(cls, search: ScaleSearch, value: Array, spread: Array, task: Task) -> "Parabolas":
        """The parabolas through the start's `value`, which is known to within `spread`."""
        a, b = scale_search.probe_offsets(search, task)
        near, far = search.values[2::2] - value, search.values[3::2] - value
        bend = (near / a - far / b) / (a - b)
        finite = jnp.isfinite(bend)
        slope, bend = jnp.where(finite, near / a - bend * a, 0), jnp.where(finite, abs(bend), 0)
        noise = 2 * spread + 8 * float(jnp.finfo(task.dtype).eps) * (abs(value) + abs(slope) + bend)
        walled = (a != -b) & (slope * a > noise)
        return cls(abs(slope), jnp.where(finite, bend, jnp.inf), noise, walled)

    @property
    def change(self) -> Float[Array, " k"]:
        """The most that the value changes over one step."""
        return self.slope + self.bend

    @property
    def silent(self) -> Bool[Array, " k"]:
        """Whether noise alone could explain that change."""
        return self.change <= self.noise

    def without(self, axes: Bool[Array, " k"]) -> "Parabolas":
        """The same, as if these axes had no effect."""
        slope, bend = jnp.where(axes, 0, self.slope), jnp.where(axes, 0, self.bend)
        return self._replace(slope=slope, bend=bend)

    def gains(self, room: Float[Array, " k"]) -> Float[Array, " k"]:
        """How far the values may fall within `room` steps."""
        bend = jnp.maximum(self.bend, self.noise)
        farthest = jnp.where(self.bend <= self.noise, _FARTHEST_ON_A_LINE, _FARTHEST_MINIMUM)
        reach = jnp.minimum(self.slope / (2 * bend), jnp.minimum(farthest, room))
        descends = (self.slope > self.noise) & ~self.walled
        # If one probe is far higher than the rest, slope and bend are alike and the parabola is a
        # poor fit. Then only the decrease at the other probe counts.
        lopsided = (bend < 2 * self.slope) & (self.slope < 2 * bend)
        fall = jnp.maximum(self.slope - bend - self.noise, 0)
        return jnp.where(
            descends, jnp.where(lopsided, fall, reach * (self.slope - reach * bend)), 0
        )

    def least_bend(self) -> Float[Array, ""]:
        """The smallest bend of an axis that is not silent, but at least the noise; or 0."""
        least = jnp.min(jnp.maximum(self.bend, self.noise), where=~self.silent, initial=jnp.inf)
        return jnp.where(jnp.isfinite(least), least, 0)

    def sizes(self, gain: Float[Array, ""]) -> Float[Array, " k"]:
        """The bends, each raised until its parabola promises no more decrease than `gain`."""
        implied = self.slope * (self.slope / (4 * gain))
        return jnp.fmax(jnp.maximum(self.bend, self.noise / 2), implied)
