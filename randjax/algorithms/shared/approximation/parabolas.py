"""What a round of the scale search says of each axis: the values rise by slope·t + bend·t²."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from randjax.algorithms.shared import scale_search
from randjax.algorithms.shared.scale_search import ScaleSearch
from randjax.core.task import Task

# How many steps away a parabola's minimum is believed to be; more, if only noise hides its bend.
_FARTHEST_MINIMUM, _FARTHEST_ON_A_LINE = 10.0, 300.0


class Parabolas(NamedTuple):
    """One for each axis.

    Attributes:
        slope: Its size.
        bend: Its size, or `inf` if a probe failed.
        noise: A change that noise or rounding could have made.
        walled: Whether the way down is barred, by a bound or by failed values.
    """

    slope: Float[Array, " k"]
    bend: Float[Array, " k"]
    noise: Float[Array, " k"]
    walled: Bool[Array, " k"]

    @classmethod
    def of(cls, search: ScaleSearch, value: Array, spread: Array, task: Task) -> "Parabolas":
        """Through the start's `value`, which is known to within `spread`."""
        a, b = scale_search._multiples(search, task)
        near, far = search.values[2::2] - value, search.values[3::2] - value
        bend = (near / a - far / b) / (a - b)
        finite = jnp.isfinite(bend)
        slope, bend = jnp.where(finite, near / a - bend * a, 0), jnp.where(finite, abs(bend), 0)
        noise = 2 * spread + 8 * float(jnp.finfo(task.dtype).eps) * (abs(value) + abs(slope) + bend)
        walled = (a != -b) & (slope * a > noise)
        return cls(abs(slope), jnp.where(finite, bend, jnp.inf), noise, walled)

    @property
    def change(self) -> Float[Array, " k"]:
        return self.slope + self.bend

    @property
    def silent(self) -> Bool[Array, " k"]:
        return self.change <= self.noise

    def gains(self, room: Float[Array, " k"]) -> Float[Array, " k"]:
        """How far the values may fall within `room` steps."""
        bend = jnp.maximum(self.bend, self.noise)
        farthest = jnp.where(self.bend <= self.noise, _FARTHEST_ON_A_LINE, _FARTHEST_MINIMUM)
        reach = jnp.minimum(self.slope / (2 * bend), jnp.minimum(farthest, room))
        descends = (self.slope > self.noise) & ~self.walled
        # One wild probe makes slope and bend alike. Then only the other probe's fall is real.
        lopsided = (bend < 2 * self.slope) & (self.slope < 2 * bend)
        fall = jnp.maximum(self.slope - bend - self.noise, 0)
        return jnp.where(
            descends, jnp.where(lopsided, fall, reach * (self.slope - reach * bend)), 0
        )

    def least_bend(self) -> Float[Array, ""]:
        """The smallest on an axis that changes the values, and no less than the noise; or 0."""
        least = jnp.min(jnp.maximum(self.bend, self.noise), where=~self.silent, initial=jnp.inf)
        return jnp.where(jnp.isfinite(least), least, 0)

    def sizes(self, gain: Float[Array, ""]) -> Float[Array, " k"]:
        """The bends, but at least the one that would end the descent after `gain`."""
        implied = self.slope * (self.slope / (4 * gain))
        return jnp.fmax(jnp.maximum(self.bend, self.noise / 2), implied)
