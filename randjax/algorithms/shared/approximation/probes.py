"""Where a step measures: pairs x ± rΔ that keep within the bounds."""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from randjax.checks.fields import Number
from randjax.core.task import Task
from randjax.gradients import Design, Estimator


class Directions(NamedTuple):
    """The perturbations Δ, and their weights K in the gradient's estimate. A row is a direction."""

    perturbation: Float[Array, "m d"]
    weight: Float[Array, "m d"]


class Stencil(NamedTuple):
    """The centre of the pairs, and each coordinate's radius."""

    centre: Float[Array, " d"]
    radius: Float[Array, " d"]


@dataclasses.dataclass(frozen=True)
class Probes:
    """An estimator's probes for a task, with 2 `measurements` along each direction, or 1."""

    estimator: Estimator
    measurements: int
    task: Task

    @functools.cached_property
    def design(self) -> Design:
        return self.estimator.design(self.task.dim)

    @property
    def rows(self) -> int:
        """The evaluations a step."""
        return self.measurements * self.design.pairs

    @property
    def planned_steps(self) -> Float[Array, ""]:
        return jnp.maximum(self.task.budget // self.rows, 1).astype(self.task.dtype)

    def draw(self, key: PRNGKeyArray) -> Directions:
        return Directions(*self.estimator.draw_set(key, self.task.x0))

    def stencil(
        self, x: Float[Array, " d"], radius: Float[Array, " d"], narrowest: Number | None = None
    ) -> Stencil:
        """The feasible stencil nearest to `x` and `radius`.

        Near a bound the radius shrinks, down to a quarter of the box or to the share `narrowest`
        of itself, whichever is less. Nearer still, the centre moves inwards.
        """
        task, extent = self.task, self.design.extent
        if task.bounds is None:
            return Stencil(x, radius)
        wanted = extent * radius
        least = task.upper / 4 - task.lower / 4
        if narrowest is not None:
            least = jnp.minimum(least, wanted * narrowest)
        room = jnp.maximum(jnp.minimum(x - task.lower, task.upper - x), least)
        span = jnp.minimum(wanted, room)
        return Stencil(jnp.clip(x, task.lower + span, task.upper - span), span / extent)

    def pairs(self, stencil: Stencil, directions: Directions) -> Float[Array, "m 2 d"]:
        """For each direction, its minus side and then its plus side."""
        task, centre = self.task, stencil.centre
        offsets = stencil.radius[None] * directions.perturbation
        if task.bounds is not None:
            room = jnp.minimum(centre - task.lower, task.upper - centre)[None]
            offsets = jnp.clip(offsets, -room, room)
        sides = jnp.array([-1, 1], task.dtype)[None, :, None]
        return centre[None, None] + sides * offsets[:, None]
