"""Search along the Halton sequence."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from randjax import sampling
from randjax.algorithms.shared.box_search import BoxSearch, check_halton_dim
from randjax.checks.fields import option
from randjax.core.state import Batch
from randjax.core.task import Task
from randjax.core.traits import Traits


class HaltonSearchState(NamedTuple):
    drawn: Int[Array, ""]
    scrambling: PRNGKeyArray | None


class HaltonSearch(BoxSearch):
    """Halton points 1, 2, … over a box, keeping the best. They leave smaller gaps than random ones.

    The box is the bounds, with `x0 ± 3 * scale` on each open side.

    Args:
        scramble: Whether the run's key scrambles the sequence, so that seeds differ.
        points: Stop after this many.
        batch_size: Points a step.

    Reference:
        Xiong, Wu, Qian and Zhao (2013), "The extreme value search method based on low discrepancy
        sequence Halton".
    """

    scramble: bool = option(True)

    @property
    def traits(self) -> Traits:
        return Traits(randomized=self.scramble, local=False, global_search=True, needs_box=True)

    def check(self, dim: int) -> None:
        check_halton_dim(dim)

    def start(self, key: PRNGKeyArray, task: Task) -> HaltonSearchState:
        return HaltonSearchState(jnp.int32(0), key if self.scramble else None)

    def propose(self, key: PRNGKeyArray, state: HaltonSearchState, task: Task) -> Batch:
        indices = self._indices(state)
        unit = sampling.halton(indices, task.dim, key=state.scrambling, dtype=task.dtype)
        return self._batch(unit, state, task)
