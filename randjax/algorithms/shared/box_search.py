"""What the searches that only sample a box have in common."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from randjax.checks.fields import Number, number, option
from randjax.core.algorithm import Algorithm
from randjax.core.state import Batch
from randjax.core.task import Task

_MAX_HALTON_DIM = 1_000_000


class BoxSearch(Algorithm):
    """Points of the box, keeping the best. The state has a field `drawn` that counts them."""

    points: Number | None = number(None, at_least=1, integer=True)
    batch_size: int = option(1, at_least=1)

    def update(self, state: Any, batch: Batch, values: Float[Array, " b"], task: Task) -> Any:
        return state._replace(drawn=state.drawn + self.batch_size)

    def estimate(self, state: Any, task: Task) -> tuple[Float[Array, " d"], Float[Array, ""]]:
        # With no estimate of its own, the core recommends the lowest point seen.
        return task.x0, jnp.asarray(jnp.inf)

    def converged(self, state: Any, task: Task) -> Bool[Array, ""] | bool:
        return self.points is not None and state.drawn >= jnp.int32(self.points)

    def _indices(self, state: Any) -> Int[Array, " b"]:
        return state.drawn + jnp.arange(1, self.batch_size + 1, dtype=jnp.int32)

    def _batch(self, unit: Float[Array, "b d"], state: Any, task: Task) -> Batch:
        if self.points is None or self.batch_size == 1:
            return Batch(into_box(unit, task))
        return Batch(into_box(unit, task), mask=self._indices(state) <= jnp.int32(self.points))


def into_box(unit: Float[Array, "b d"], task: Task) -> Float[Array, "b d"]:
    """Map points of the unit cube to the task's box."""
    lower, upper = task.box
    return (1 - unit) * lower[None] + unit * upper[None]


def check_halton_dim(dim: int) -> None:
    """Raise if there are no Halton points in `dim` dimensions."""
    if dim > _MAX_HALTON_DIM:
        raise ValueError(
            f"Halton points have at most {_MAX_HALTON_DIM:,} coordinates, and x0 has {dim:,}. "
            'Use "random_search" or "spsa".'
        )
