"""One method run again and again from new starts."""

import dataclasses
import functools
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from randjax import sampling
from randjax.algorithms.shared.box_search import check_halton_dim, into_box
from randjax.checks.fields import Number, is_traced, number, option
from randjax.compiler.control_flow import select, when
from randjax.core import transitions
from randjax.core.algorithm import Algorithm, check_fit
from randjax.core.state import Batch, State
from randjax.core.task import MAX_BUDGET, Task
from randjax.core.traits import Traits
from randjax.registry import read_method

_RUNS_OF_AN_ENDLESS_METHOD = 4


def restart(
    method: str | Algorithm,
    *,
    starts: Literal["random", "halton", "best"] = "random",
    evaluations: int | Array | None = None,
    max_starts: int | Array | None = None,
    from_x0: bool = True,
    scramble: bool = True,
) -> Algorithm:
    """Run a method again from a new start whenever it ends, and keep the best answer.

    Runs are compared by the method's own estimate of its answer's value.

    Args:
        method: A registered name or an `Algorithm`, a wrapped one too.
        starts: Uniform points of the box, Halton points of it, or the best answer so far. The box
            is the bounds, with `x0 ± 3 * scale` on each open side.
        evaluations: The most that one run may spend. By default a method with a stopping rule
            runs until it stops, and any other gets a quarter of the budget.
        max_starts: Stop after this many runs. By default only the budget ends them.
        from_x0: Whether the first run starts from `x0`.
        scramble: Whether the key scrambles the Halton points.
    """
    return Restart(
        read_method(method),
        starts=starts,
        evaluations=evaluations,
        max_starts=max_starts,
        from_x0=from_x0,
        scramble=scramble,
    )


class RestartState(NamedTuple):
    """`inner` is the current run. `finished` runs came before it; `x` is their best answer.

    `collapsed` says whether the run that gave `x` collapsed. It is `None` if the method never
    collapses, or if the restarts never end.
    """

    inner: State
    finished: Int[Array, ""]
    x: Float[Array, " d"]
    value: Float[Array, ""]
    spent: Int[Array, ""]
    key: PRNGKeyArray
    collapsed: Bool[Array, ""] | None

    @property
    def restarts(self) -> Int[Array, ""]:
        return self.finished


class Restart(Algorithm):
    """The method that `restart` returns."""

    method: Algorithm
    starts: str = option("random", choices=("random", "halton", "best"))
    evaluations: Number | None = number(None, at_least=1, integer=True)
    max_starts: Number | None = number(None, at_least=1, integer=True)
    from_x0: bool = option(True)
    scramble: bool = option(True)

    @property
    def traits(self) -> Traits:
        inner, roams = self.method.traits, self.starts != "best"
        draws = self.starts == "random" or (self.starts == "halton" and self.scramble)
        return dataclasses.replace(
            inner,
            randomized=inner.randomized or draws,
            global_search=inner.global_search or roams,
            needs_box=inner.needs_box or roams,
        )

    def check(self, dim: int) -> None:
        check_fit(self.method, dim, None)
        if self.starts == "halton":
            check_halton_dim(dim)
        cost = self.method.required_evaluations(dim)
        if not (self.evaluations is None or is_traced(self) or self.evaluations >= cost):
            raise ValueError(
                f"restart: evaluations is {self.evaluations}, but one run of "
                f"{type(self.method).__name__} costs {cost}. Raise it or leave it out."
            )

    def required_evaluations(self, dim: int) -> int:
        return self.method.required_evaluations(dim)

    def start(self, key: PRNGKeyArray, task: Task) -> RestartState:
        zero = jnp.int32(0)
        x0 = task.x0 if self.from_x0 else self._start_point(key, zero + 1, task.x0, task)
        limit = jnp.asarray(self._run_limit(key, task), jnp.int32)
        inner = self._launch(key, zero, task.replace(x0=x0), limit)
        may_collapse = (
            self.max_starts is not None and transitions.collapsed(self.method, inner) is not False
        )
        collapsed = jnp.zeros((), bool) if may_collapse else None
        return RestartState(inner, zero, task.x0, jnp.array(jnp.inf), zero, key, collapsed)

    def propose(self, key: PRNGKeyArray, state: RestartState, task: Task) -> Batch:
        batch, _ = self.method.ask(key, state.inner)
        x, mask, groups, streams = batch.x, batch.mask, batch.groups, batch.streams
        return Batch(x, mask=mask, groups=groups, streams=streams, guide=batch.guide, memo=batch)

    def update(
        self, state: RestartState, batch: Batch, values: Float[Array, " b"], task: Task
    ) -> RestartState:
        inner, info = self.method.tell(state.inner, batch.memo.repaired_as(batch), values)
        return when(info.done, functools.partial(self._next_run, task), state._replace(inner=inner))

    def estimate(self, state: RestartState, task: Task) -> tuple[Array, Array]:
        x, value = self.method.recommend_flat(state.inner)
        return select(value < state.value, (x, value), (state.x, state.value))

    def converged(self, state: RestartState, task: Task) -> Bool[Array, ""] | bool:
        return self.max_starts is not None and state.finished >= jnp.int32(self.max_starts)

    def collapsed(self, state: RestartState, task: Task) -> Bool[Array, ""] | bool:
        return False if state.collapsed is None else state.collapsed

    def inform(
        self, state: RestartState, points: Float[Array, "n d"], values: Array, task: Task
    ) -> RestartState:
        # A run from a new start is there to look elsewhere, and known points would draw it back.
        listens = self.starts == "best" or (self.from_x0 and state.finished == 0)
        informed = self.method.inform_flat(state.inner, points, values)
        return state._replace(inner=select(listens, informed, state.inner))

    def for_workers(self, count: int) -> Algorithm:
        return dataclasses.replace(self, method=self.method.for_workers(count))

    def _run_limit(self, key: PRNGKeyArray, task: Task) -> Number:
        """The most evaluations for one run. A method with no stopping rule needs a limit."""
        if self.evaluations is not None:
            return self.evaluations

        def stopping_rule() -> Bool[Array, ""] | bool | None:
            stopped = self.method.converged(self.method.init_flat(key, task).method, task)
            return None if stopped is False else stopped

        if jax.eval_shape(stopping_rule) is not None:
            return MAX_BUDGET
        return jnp.maximum(task.budget // _RUNS_OF_AN_ENDLESS_METHOD, self._cost(task))

    def _cost(self, task: Task) -> int:
        """The fewest evaluations that one run needs."""
        return min(self.method.required_evaluations(task.dim), MAX_BUDGET)

    def _launch(
        self, key: PRNGKeyArray, run: Int[Array, ""], task: Task, limit: Int[Array, ""]
    ) -> State:
        task = task.replace(budget=jnp.maximum(jnp.minimum(task.budget, limit), self._cost(task)))
        return self.method.init_flat(sampling.fold_in(key, run + 1), task, limit=limit)

    def _next_run(self, task: Task, state: RestartState) -> RestartState:
        x, value = self.estimate(state, task)
        finished, spent = state.finished + 1, state.spent + state.inner.evaluations
        x0 = self._start_point(state.key, finished + int(not self.from_x0), x, task)
        # The last run plans for what is left. Runs past the planned budget plan as the first did.
        left = jnp.where(spent < task.budget, task.budget - spent, task.budget)
        inner_task = task.replace(x0=x0, budget=left)
        inner = self._launch(state.key, finished, inner_task, state.inner.limit)
        collapsed = state.collapsed
        if collapsed is not None:
            own = transitions.converged(self.method, state.inner)
            own &= transitions.collapsed(self.method, state.inner)
            collapsed = jnp.where(value < state.value, own, collapsed)
        return RestartState(inner, finished, x, value, spent, state.key, collapsed)

    def _start_point(
        self, key: PRNGKeyArray, index: Int[Array, ""], best: Float[Array, " d"], task: Task
    ) -> Float[Array, " d"]:
        if self.starts == "best":
            return best
        key = sampling.fold_in(key, 0)  # The runs take the numbers from 1 on.
        if self.starts == "random":
            unit = sampling.uniform(sampling.fold_in(key, index), (task.dim,), task.dtype)
        else:
            scrambling = key if self.scramble else None
            unit = sampling.halton(index, task.dim, key=scrambling, dtype=task.dtype)
        return task.clip(into_box(unit[None], task)[0])
