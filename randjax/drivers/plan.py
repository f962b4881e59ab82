"""The checked settings of one run, and the rules that every driver follows."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from randjax import registry
from randjax.core import transitions
from randjax.core.algorithm import Algorithm, check_fit
from randjax.core.fields import is_traced, whole_number
from randjax.core.keys import neighbour, read_key
from randjax.core.layout import Layout
from randjax.core.state import State
from randjax.core.task import Task, read_budget, read_task
from randjax.core.trees import floats_as_leaves

# The streams of a run. Noise comes last, because a batch's groups take the lanes after it.
_START, _SEARCH, _CONFIRM, _NOISE = range(4)
# Far above any index of a `split`, so that a run shares no key with the user's own code.
_RUN = 0xFFFF_FFFE


class Plan(eqx.Module):
    """A run of `minimize`, less its objective. Values are in the minimised sign.

    Attributes:
        key: The root of the run's streams, derived from the user's key.
        x0: The user's start. `task.x0` is the best known point, if there is one.
        known: Earlier evaluations, as flat points and their values, padded with NaN.
        budget: All the evaluations. `task.budget` is the search's share, the rest confirm.
        marks: The counts at which to keep history.
        valid: Whether the traced arguments were valid; known ones were checked already.
        default_confirm: The user left `confirm` to us.
    """

    algorithm: Algorithm
    task: Task
    layout: Layout
    key: PRNGKeyArray
    x0: Float[Array, " d"]
    known: tuple[Float[Array, "n d"], Float[Array, " n"]] | None
    budget: Int[Array, ""]
    target: Float[Array, ""] | None
    marks: Int[Array, " n"] | None
    valid: Bool[Array, ""]
    sign: int = eqx.field(static=True)
    default_confirm: bool = eqx.field(static=True)

    @property
    def confirm(self) -> Int[Array, ""]:
        return self.budget - self.task.budget

    def search_key(self, step: Int[Array, ""]) -> PRNGKeyArray:
        return neighbour(self.key, lane=_SEARCH, step=step)

    def noise_key(self, step: Int[Array, ""] | int) -> PRNGKeyArray:
        return neighbour(self.key, lane=_NOISE, step=step)

    def confirm_key(self, step: Int[Array, ""]) -> PRNGKeyArray:
        return neighbour(self.key, lane=_CONFIRM, step=step)

    def begin(self) -> State:
        key = neighbour(self.key, lane=_START)
        streams = neighbour(self.key, lane=_START, step=1)  # They take this lane's later steps.
        algorithm, task = self.algorithm, self.task
        state = transitions.begin_run(algorithm, key, streams, task, self.layout, task.budget)
        return state if self.known is None else transitions.inform(algorithm, state, *self.known)

    def reached(self, state: State) -> Bool[Array, ""] | bool:
        """Whether an observed value has reached the target."""
        if self.target is None:
            return False
        return (state.best_value <= self.target) & jnp.isfinite(state.best_value)

    def finished(self, state: State) -> Bool[Array, ""]:
        return transitions.done(self.algorithm, state) | self.reached(state)

    def checkpoint(self, state: State) -> tuple[Float[Array, " d"], Array, Array]:
        """One entry of the history: the answer, its estimated value and the lowest value."""
        return *transitions.answer(self.algorithm, state), state.best_value


def make_plan(
    *,
    x0: PyTree,
    key: PRNGKeyArray,
    budget: int,
    method: str | Algorithm,
    bounds: Any,
    scale: PyTree,
    target: float | None,
    confirm: int | None,
    history: int,
    sign: int,
    deterministic: bool,
) -> Plan:
    """Check the arguments of `minimize`."""
    algorithm = registry.read_method(method)
    budget = read_budget(budget)
    history = whole_number("history", history, at_least=0)
    task, layout, valid = read_task(x0, bounds, scale, budget)
    if confirm is None:
        spare = max(budget - algorithm.required_evaluations(task.dim), 0)
        reserved = min(1 if deterministic else _default_confirm(budget), spare)
    else:
        reserved = whole_number("confirm", confirm, at_least=0)
        if reserved >= budget:
            raise ValueError(f"confirm ({reserved}) is part of budget ({budget}), so must be less.")
    check_fit(algorithm, task.dim, budget - reserved)
    counts: Any = np.array([budget, budget - reserved], np.int32)
    return Plan(
        algorithm=floats_as_leaves(algorithm),
        task=task.replace(budget=counts[1]),
        layout=layout,
        key=jax.random.fold_in(read_key(key), _RUN),
        x0=task.x0,
        known=None,
        budget=counts[0],
        target=_read_target(target, sign, task.dtype),
        marks=log_spaced(budget, history) if history else None,
        valid=valid,
        sign=sign,
        default_confirm=confirm is None,
    )


def log_spaced(budget: int, count: int) -> Any:
    """`count` distinct whole numbers from 1 to `budget`, as nearly log-spaced as they can be."""
    marks = [1] if min(count, budget) > 1 else []
    for left in range(min(count, budget) - 1, 1, -1):
        spaced = round(marks[-1] * (budget / marks[-1]) ** (1 / left))
        marks.append(max(spaced, marks[-1] + 1))
    return np.array([*marks, budget], np.int32)


def _default_confirm(budget: int) -> int:
    """2% of the budget, from 4 to 200, and at most a quarter of a tiny one."""
    return min(max(budget // 50, 4), 200, max(budget // 4, 1))


def _read_target(target: Any, sign: int, dtype: np.dtype[Any]) -> Any:
    if target is None:
        return None
    if not eqx.is_array_like(target) or np.ndim(target):
        raise ValueError(f"target must be one number, got {target!r}.")
    if is_traced(target):
        return sign * jnp.asarray(target, dtype)
    if np.isnan(target):
        raise ValueError("target must be a number or None, got NaN.")
    return np.asarray(sign * np.asarray(target, float), dtype)
