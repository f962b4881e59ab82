"""Methods run in turn, each from the answer of the one before."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from randjax import sampling
from randjax.algorithms.shared.wrapping import as_count, tell_if
from randjax.checks.fields import number
from randjax.compiler.control_flow import fusion_barrier, select, when
from randjax.core import transitions
from randjax.core.algorithm import Algorithm, check_fit
from randjax.core.state import Batch, State
from randjax.core.task import MAX_BUDGET, Task
from randjax.core.traits import Traits
from randjax.registry import read_method

T = TypeVar("T")


def chain(*methods: str | Algorithm, shares: Sequence[float] | Array | None = None) -> Algorithm:
    """Run methods in turn, each from the answer of the one before: global, then local.

    A stage ends when it converges or has spent its share. The answer is the latest stage's.

    Args:
        methods: Registered names or `Algorithm`s, wrapped ones too.
        shares: The stages' parts of the budget, in any unit. Equal by default. What a stage
            leaves unspent goes to the later ones, and a stage with a fixed plan gets its cost.
    """
    return Chain(tuple(map(read_method, methods)), shares=shares)


class ChainState(NamedTuple):
    """`stages[stage]` is running; `x` and `value` are the answer of the stages before it."""

    stage: Int[Array, ""]
    stages: tuple[State, ...]
    x: Float[Array, " d"]
    value: Float[Array, ""]
    key: PRNGKeyArray


class Chain(Algorithm):
    """The method that `chain` returns."""

    methods: tuple[Algorithm, ...]
    shares: Any = number(None, above=0, vector=True)

    def __check_init__(self) -> None:
        count = len(self.methods)
        if not count:
            raise ValueError('chain needs methods, as in chain("halton_search", "nelder_mead").')
        if self.shares is not None and jnp.shape(self.shares) != (count,):
            raise ValueError(
                f"chain: shares must hold one number for each of the {count} methods, "
                f"got {self.shares}."
            )

    @property
    def traits(self) -> Traits:
        stages = [method.traits for method in self.methods]
        return Traits(
            randomized=any(stage.randomized for stage in stages),
            local=any(stage.local for stage in stages),
            global_search=any(stage.global_search for stage in stages),
            needs_box=any(stage.needs_box for stage in stages),
            handles_noise=stages[-1].handles_noise,
            constrained=stages[-1].constrained,
        )

    def check(self, dim: int) -> None:
        for method in self.methods:
            check_fit(method, dim, None)

    def required_evaluations(self, dim: int) -> int:
        costs = self._costs(dim)
        # The stages after the last fixed plan can do without a turn.
        while len(costs) > 1 and costs[-1] == 1:
            costs.pop()
        return sum(costs)

    def start(self, key: PRNGKeyArray, task: Task) -> ChainState:
        first, *later = (
            functools.partial(self._launch, i, key, task, task.budget)
            for i in range(len(self.methods))
        )
        # The later stages only hold their places, until `_hand_over` starts them.
        stages = (first(), *map(_blank, later))
        return ChainState(jnp.int32(0), stages, task.x0, jnp.array(jnp.inf), key)

    def propose(self, key: PRNGKeyArray, state: ChainState, task: Task) -> Batch:
        batches = tuple(
            _ask_if(state.stage == i, method, key, state.stages[i])
            for i, method in enumerate(self.methods)
        )
        size = max(len(batch.x) for batch in batches)
        grouped = any(batch.groups is not None for batch in batches)
        shared = any(batch.streams is not None for batch in batches)
        padded = [_pad(batch, size, shared) for batch in batches]
        x, mask, groups, streams = fusion_barrier(_pick(state.stage, padded))
        groups, guide = (
            groups if grouped else None,
            _pick(state.stage, [b.guide for b in batches]),
        )
        return Batch(x, mask=mask, groups=groups, streams=streams, memo=batches, guide=guide)

    def update(
        self, state: ChainState, batch: Batch, values: Float[Array, " b"], task: Task
    ) -> ChainState:
        stages = tuple(
            tell_if(
                state.stage == i, method, state.stages[i], batch.memo[i].repaired_as(batch), values
            )
            for i, method in enumerate(self.methods)
        )
        state = state._replace(stages=stages)
        for i, method in enumerate(self.methods[:-1]):
            due = (state.stage == i) & method.done(state.stages[i])
            state = when(due, functools.partial(self._hand_over, i, task), state)
        return state

    def estimate(self, state: ChainState, task: Task) -> tuple[Array, Array]:
        answers = [self._answer(i, state) for i in range(len(self.methods))]
        return _pick(state.stage, answers)

    def converged(self, state: ChainState, task: Task) -> Bool[Array, ""] | bool:
        last = state.stages[-1]
        stopped = self.methods[-1].converged(last.method, last.task)
        return stopped is not False and (state.stage == len(self.methods) - 1) & stopped

    def collapsed(self, state: ChainState, task: Task) -> Bool[Array, ""] | bool:
        return transitions.collapsed(self.methods[-1], state.stages[-1])

    def inform(
        self, state: ChainState, points: Float[Array, "n d"], values: Array, task: Task
    ) -> ChainState:
        def pass_on(i: int, stage: State) -> State:
            tell = functools.partial(self.methods[i].inform_flat, points=points, values=values)
            return jax.lax.cond(state.stage == i, tell, lambda same: same, stage)

        return state._replace(stages=tuple(pass_on(*stage) for stage in enumerate(state.stages)))

    def for_workers(self, count: int) -> Algorithm:
        methods = tuple(method.for_workers(count) for method in self.methods)
        return dataclasses.replace(self, methods=methods)

    def _costs(self, dim: int) -> list[int]:
        """The fewest evaluations that each stage needs."""
        return [min(method.required_evaluations(dim), MAX_BUDGET) for method in self.methods]

    def _launch(self, i: int, key: PRNGKeyArray, task: Task, left: Int[Array, ""]) -> State:
        """Start stage `i` on its part of the `left` evaluations."""
        cost, *later_costs = self._costs(task.dim)[i:]
        budget = left
        if later_costs:
            shares = jnp.ones(len(self.methods), task.dtype) if self.shares is None else self.shares
            part = jnp.round(left.astype(task.dtype) * (shares[i] / jnp.sum(shares[i:])))
            budget = jnp.minimum(as_count(part), left - min(sum(later_costs), MAX_BUDGET))
        budget = jnp.maximum(budget, cost)
        return self.methods[i].init_flat(
            sampling.fold_in(key, i),
            task.replace(budget=budget),
            limit=budget if later_costs else MAX_BUDGET,
        )

    def _hand_over(self, i: int, task: Task, state: ChainState) -> ChainState:
        """Start the stage after `i` from its answer."""
        x, value = self._answer(i, state)
        left = task.budget - sum(stage.evaluations for stage in state.stages[: i + 1])
        stages = list(state.stages)
        stages[i + 1] = self._launch(i + 1, state.key, task.replace(x0=x), left)
        return ChainState(state.stage + 1, tuple(stages), x, value, state.key)

    def _answer(self, i: int, state: ChainState) -> tuple[Array, Array]:
        # The latest stage wins without a comparison, since under noise the value of an earlier
        # global search is only its luckiest draw.
        x, value = self.methods[i].recommend_flat(state.stages[i])
        return select(jnp.isfinite(value), (x, value), (state.x, state.value))


def _ask_if(active: Bool[Array, ""], method: Algorithm, key: PRNGKeyArray, state: State) -> Batch:
    def ask() -> Batch:
        return method.ask(key, state)[0]

    return jax.lax.cond(active, ask, lambda: _blank(ask))


def _blank(make: Callable[[], T]) -> T:
    """Zeros in the form of `make()`."""
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(make))


def _pad(batch: Batch, size: int, shared: bool) -> tuple[Array, Array, Array, Array | None]:
    """A batch's points, mask, groups and streams, with masked copies of its last point added."""
    extra = size - len(batch.x)
    groups = jnp.arange(size, dtype=jnp.int32)
    if batch.groups is not None:
        groups = jnp.concatenate([batch.groups.astype(jnp.int32), groups[len(batch.x) :]])
    copies = jnp.broadcast_to(batch.x[-1:], (extra, batch.x.shape[1]))
    streams = jnp.full(size, -1, jnp.int32) if shared else None
    if batch.streams is not None:
        streams = jnp.pad(batch.streams, (0, extra), constant_values=-1)
    return jnp.concatenate([batch.x, copies]), jnp.pad(batch.mask, (0, extra)), groups, streams


def _pick(index: Int[Array, ""], choices: Sequence[Any]) -> Any:
    """`choices[index]`, for a traced index."""
    picked = choices[0]
    for i, choice in enumerate(choices[1:], 1):
        picked = select(index == i, choice, picked)
    return picked
