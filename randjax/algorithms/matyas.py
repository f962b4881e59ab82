"""Matyas's simple random optimisation."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from randjax import sampling
from randjax.checks.fields import Number, number
from randjax.core.algorithm import Algorithm
from randjax.core.state import Batch
from randjax.core.task import Task

# The default step falls by this many e-folds for each evaluation per dimension, several times
# slower than the search can close in on a quadratic bowl, and by 2 to 7 e-folds in all.
_DECAY_RATE = 0.03
_DECAY_RANGE = (2.0, 7.0)


class MatyasState(NamedTuple):
    x: Float[Array, " d"]
    value: Float[Array, ""]
    step_size: Float[Array, " d"]
    trials: Int[Array, ""]
    successes: Int[Array, ""]


class Matyas(Algorithm):
    """Gaussian steps from the best point, kept when they improve on it.

    After measuring `x0`, try `x + b·ξ` with ξ standard normal, and move there if
    `f(x + b·ξ) < f(x) − ε`.

    Args:
        step_size: b: a number, one for each coordinate, or a schedule of the number of trials.
            By default it starts at `scale / √d` and falls geometrically over the budget.
        threshold: ε, the improvement that a move must exceed.

    Reference:
        Matyas (1965), "Random optimization", Avtomatika i Telemekhanika 26(2).
    """

    step_size: Number | Callable[[Array], ArrayLike] | None = number(
        None, above=0, per_coordinate=True, schedule=True
    )
    threshold: Number = number(0.0, at_least=0)

    def start(self, key: PRNGKeyArray, task: Task) -> MatyasState:
        zero = jnp.int32(0)
        # The first evaluation measures x0, and is no trial.
        return MatyasState(task.x0, jnp.array(jnp.inf), self._step_size(zero, task), zero - 1, zero)

    def propose(self, key: PRNGKeyArray, state: MatyasState, task: Task) -> Float[Array, "1 d"]:
        step_size = jnp.where(state.trials < 0, 0, state.step_size)
        return (state.x + step_size * sampling.normal(key, (task.dim,), task.dtype))[None]

    def update(
        self, state: MatyasState, batch: Batch, values: Float[Array, " 1"], task: Task
    ) -> MatyasState:
        success = values[0] < state.value - self.threshold
        return MatyasState(
            x=jnp.where(success, batch.x[0], state.x),
            value=jnp.where(success, values[0], state.value),
            step_size=self._step_size(state.trials + 1, task),
            trials=state.trials + 1,
            successes=state.successes + (success & (state.trials >= 0)).astype(jnp.int32),
        )

    def estimate(self, state: MatyasState, task: Task) -> tuple[Array, Array]:
        return state.x, state.value

    def _step_size(self, trials: Int[Array, ""], task: Task) -> Float[Array, " d"]:
        if self.step_size is not None:
            return scheduled_step(self.step_size, trials, task)
        budget = task.budget.astype(task.dtype)
        decay = jnp.clip(_DECAY_RATE * budget / task.dim, *_DECAY_RANGE)
        progress = jnp.minimum(trials.astype(task.dtype) / budget, 1)
        return task.scale * (jnp.exp(-decay * progress) / task.dim**0.5)


def scheduled_step(
    step_size: Number | Callable[[Array], ArrayLike], trials: Int[Array, ""], task: Task
) -> Float[Array, " d"]:
    """A step size that the user gave, for each coordinate."""
    current = step_size(trials) if callable(step_size) else step_size
    return jnp.broadcast_to(jnp.asarray(current, task.dtype), (task.dim,))
