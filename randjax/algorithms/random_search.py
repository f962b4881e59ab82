"""Pure random search."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from randjax import sampling
from randjax.core.algorithm import Algorithm
from randjax.core.fields import option
from randjax.core.state import Batch
from randjax.core.task import Task
from randjax.core.traits import Traits


class RandomSearch(Algorithm):
    """Uniform points in a box, keeping the best.

    The box is the bounds, with `x0 ± 3 * scale` on each open side.
    `randjax.theory` gives the number of points for a stated accuracy and confidence.

    Args:
        batch_size: Points a step.

    Reference:
        Koplyk, Polenitsa and Ostapova (2009), "Search of the global extremum of a function
        determined by a simulation model".
    """

    batch_size: int = option(1, at_least=1)

    traits: ClassVar[Traits] = Traits(local=False, global_search=True, needs_box=True)

    def start(self, key: PRNGKeyArray, task: Task) -> None:
        return None

    def propose(self, key: PRNGKeyArray, state: None, task: Task) -> Float[Array, "b d"]:
        lower, upper = task.box
        share = sampling.uniform(key, (self.batch_size, task.dim), task.dtype)
        return (1 - share) * lower[None] + share * upper[None]

    def update(self, state: None, batch: Batch, values: Float[Array, " b"], task: Task) -> None:
        return None

    def estimate(self, state: None, task: Task) -> tuple[Float[Array, " d"], Float[Array, ""]]:
        # With no estimate of its own, the core recommends the lowest point seen.
        return task.x0, jnp.asarray(jnp.inf)
