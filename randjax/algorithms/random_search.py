"""Pure random search."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from randjax import sampling
from randjax.algorithms.shared.box_search import BoxSearch
from randjax.core.state import Batch
from randjax.core.task import Task
from randjax.core.traits import Traits


class RandomSearchState(NamedTuple):
    drawn: Int[Array, ""]


class RandomSearch(BoxSearch):
    """Uniform points in a box, keeping the best.

    The box is the bounds, with `x0 ± 3 * scale` on each open side.

    Args:
        points: Stop after this many. `randjax.theory.random_search_count` gives the number for a
            stated accuracy and confidence.
        batch_size: Points a step.

    Reference:
        Koplyk, Polenitsa and Ostapova (2009), "Search of the global extremum of a function
        determined by a simulation model".
    """

    traits: ClassVar[Traits] = Traits(local=False, global_search=True, needs_box=True)

    def start(self, key: PRNGKeyArray, task: Task) -> RandomSearchState:
        return RandomSearchState(jnp.int32(0))

    def propose(self, key: PRNGKeyArray, state: RandomSearchState, task: Task) -> Batch:
        unit = sampling.uniform(key, (self.batch_size, task.dim), task.dtype)
        return self._batch(unit, state, task)
