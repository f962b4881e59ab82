"""The hybrid quasi-Monte Carlo search of Xiong, Wu, Qian and Zhao."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from randjax.algorithms.restart import RestartState, restart
from randjax.algorithms.shared.box_search import check_halton_dim
from randjax.algorithms.shared.wrapping import as_count
from randjax.algorithms.upls import UPLS, PollOptions
from randjax.checks.fields import Number, number, option
from randjax.compiler.control_flow import select
from randjax.core.algorithm import Algorithm
from randjax.core.state import Batch
from randjax.core.task import Task
from randjax.core.traits import Traits
from randjax.core.trees import cast_floats, lowest_row

# This many let a run fix the first few binary digits of each coordinate.
_LEAST_HALVINGS_PER_DIM = 20


class HQMC(PollOptions):
    """Pattern search from each Halton point in turn, keeping the best.

    It is `restart(UPLS(...), starts="halton", from_x0=False)`. The points cover the bounds, with
    `x0 ± 3 * scale` on each open side.

    Args:
        scramble: Whether the run's key scrambles the sequence, so that seeds differ.
        max_starts: Stop after this many starts.
        max_halvings: The halvings of one start, in total. By default `(budget/d)^(2/3)` and at
            least 20d, so that a larger budget buys both more starts and deeper ones.
        step_size, min_step, reset, clip, directions, rotate: As in `UPLS`.

    Reference:
        Xiong, Wu, Qian and Zhao (2013), "The extreme value search method based on low discrepancy
        sequence Halton".
    """

    scramble: bool = option(True)
    max_starts: Number | None = number(None, at_least=1, integer=True)

    @property
    def traits(self) -> Traits:
        return Traits(randomized=self.scramble or self.rotate, global_search=True, needs_box=True)

    def check(self, dim: int) -> None:
        super().check(dim)
        check_halton_dim(dim)

    def start(self, key: PRNGKeyArray, task: Task) -> RestartState:
        return self._composed(task).start(key, task)

    def propose(self, key: PRNGKeyArray, state: RestartState, task: Task) -> Array | Batch:
        return self._composed(task).propose(key, state, task)

    def update(
        self, state: RestartState, batch: Batch, values: Float[Array, " b"], task: Task
    ) -> RestartState:
        return self._composed(task).update(state, batch, values, task)

    def estimate(self, state: RestartState, task: Task) -> tuple[Array, Array]:
        return self._composed(task).estimate(state, task)

    def converged(self, state: RestartState, task: Task) -> Bool[Array, ""] | bool:
        return self._composed(task).converged(state, task)

    def inform(
        self, state: RestartState, points: Float[Array, "n d"], values: Array, task: Task
    ) -> RestartState:
        x, value = lowest_row(points, values)
        return select(value < state.value, state._replace(x=x, value=value), state)

    @property
    def built_from(self) -> tuple[Algorithm, ...]:
        """The method of each inner run, whose revisions count as this one's."""
        return (UPLS(**self._poll_options()),)

    def _poll_options(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(UPLS)}

    def _composed(self, task: Task) -> Algorithm:
        """The restarted pattern search. Its default depth depends on the budget."""
        options = self._poll_options()
        if self.max_halvings is None:
            fitted = as_count((task.budget.astype(task.dtype) / task.dim) ** (2 / 3))
            options["max_halvings"] = jnp.maximum(fitted, _LEAST_HALVINGS_PER_DIM * task.dim)
        method = restart(
            UPLS(**options),
            starts="halton",
            from_x0=False,
            scramble=self.scramble,
            max_starts=self.max_starts,  # type: ignore[arg-type]
        )
        return cast_floats(method, task.dtype)
