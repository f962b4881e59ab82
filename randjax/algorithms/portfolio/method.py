"""A portfolio's options, and the passing of batches to the member whose turn it is."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from randjax import sampling
from randjax.algorithms.portfolio import turns
from randjax.algorithms.portfolio.state import Incumbent, PortfolioState, Run
from randjax.algorithms.shared import scale_search
from randjax.algorithms.shared.wrapping import as_batch
from randjax.checks.fields import Number, number
from randjax.compiler.control_flow import select, sequential_cond, when
from randjax.core.algorithm import Algorithm, check_fit
from randjax.core.noise import NoiseEstimate
from randjax.core.state import Batch, Guide
from randjax.core.task import Task
from randjax.core.traits import Traits
from randjax.core.transitions import conform
from randjax.registry import read_method

# A batch has at least so many rows, since one batch must tell two noisy answers apart.
_LEAST_ROWS = 7


def portfolio(*members: str | Algorithm, **options: Any) -> Algorithm:
    """Let methods take turns, and give most of the budget to the one that gains most for it.

    A run that has converged, stalled or fallen hopelessly behind makes way for another, and is
    restarted. The answer is the incumbent, which a challenger replaces only on the evidence of
    fresh measurements. The members trust `Task.scale`, so put a `warm_up` around the portfolio.

    Args:
        members: Registered names or `Algorithm`s. List the most local first: it has the first
            turn, and it refines what the later ones find.
        options: `turn`, `favour`, `patience`, `optimism`, `evidence` and `finish`, as in `Auto`.
    """
    return Portfolio(members=tuple(map(read_method, members)), **options)


class TurnOptions(Algorithm):
    """The thresholds of a portfolio. `Auto` documents them."""

    turn: Number = number(50.0, above=0)
    favour: Number = number(3.0, at_least=1)
    patience: Number = number(50.0, above=0)
    optimism: Number = number(5.0, above=0)
    evidence: Number = number(2.0, at_least=0)
    finish: Number = number(0.4, at_least=0, at_most=1)


class Portfolio(TurnOptions):
    """The method that `portfolio` returns."""

    members: tuple[Algorithm, ...] = ()

    def __check_init__(self) -> None:
        if not self.members:
            raise ValueError('portfolio needs methods, as in portfolio("trust_region", "cma_es").')

    @property
    def traits(self) -> Traits:
        members = [member.traits for member in self.members]
        return Traits(
            local=any(member.local for member in members),
            global_search=True,
            needs_box=members[0].needs_box,
            handles_noise=any(member.handles_noise for member in members),
            constrained=any(member.constrained for member in members),
        )

    def check(self, dim: int) -> None:
        for member in self.members:
            check_fit(member, dim, None)

    def required_evaluations(self, dim: int) -> int:
        return self.members[0].required_evaluations(dim)

    def for_workers(self, count: int) -> Algorithm:
        members = tuple(member.for_workers(count) for member in self.members)
        return dataclasses.replace(self, members=members)

    def phases(self, state: PortfolioState, task: Task) -> Mapping[str, Bool[Array, ""] | bool]:
        flags = {
            f"member {i}": ~state.handing_over & (state.active == i)
            for i in range(len(self.members))
        }
        return flags | {"hand_over": state.handing_over}

    def start(self, key: PRNGKeyArray, task: Task) -> PortfolioState:
        zero, order = jnp.zeros((), task.dtype), jnp.arange(len(self.members), dtype=jnp.int32)
        state = PortfolioState(
            runs=(),
            incumbent=None,  # type: ignore[arg-type]
            noise=task.noise or NoiseEstimate.unknown(task.dtype),
            active=jnp.int32(0),
            turn_spent=zero,
            turn_value=zero + jnp.inf,
            handing_over=jnp.array(False),
            begun=(order == 0).astype(jnp.int32),
            rates=jnp.zeros(len(order), task.dtype),
            charges=jnp.zeros(len(order), task.dtype),
            spent=zero,
        )
        step = scale_search.first_step(task) if task.scale_range is None else task.scale_range[0]
        runs = tuple(
            turns.begin_run(member, key, state, (task.x0, task.scale, step), task)._replace(
                ended=jnp.array(i > 0)
            )
            for i, member in enumerate(self.members)
        )
        state = state._replace(runs=runs)
        batches = jax.eval_shape(
            lambda: [self._proposal(i, key, state, task) for i in range(len(runs))]
        )
        rows = max(_LEAST_ROWS, *(len(batch.mask) for batch in batches))
        values = jnp.full(rows, jnp.nan, task.dtype)
        incumbent = Incumbent(
            task.x0, zero + jnp.inf, values, state.active, jnp.array(True), runs, order >= 0
        )
        return state._replace(incumbent=incumbent)

    def propose(self, key: PRNGKeyArray, state: PortfolioState, task: Task) -> Batch:
        *members, _ = self._flags(state, task)
        proposals = [
            None if due is False else self._proposal(i, key, state, task)
            for i, due in enumerate(members)
        ]
        made, rows = [it for it in proposals if it is not None], len(state.incumbent.values)
        answer = jnp.broadcast_to(state.run.x, (rows, task.dim))
        batch = _padded(Batch(answer, mask=turns.measurements(state, rows)), rows, made, task)
        for due, proposal in zip(members, proposals, strict=True):
            if proposal is not None:
                batch = select(due, _padded(proposal, rows, made, task), batch)
        own = tuple(it and dataclasses.replace(it, x=None) for it in proposals)
        return dataclasses.replace(batch, memo=(own, key))

    def update(
        self, state: PortfolioState, batch: Batch, values: Float[Array, " b"], task: Task
    ) -> PortfolioState:
        key, cost = batch.memo[1], batch.cost().astype(task.dtype)
        *members, handing_over = self._flags(state, task)
        state = state._replace(spent=state.spent + cost, turn_spent=state.turn_spent + cost)
        if handing_over is not True:
            runs = tuple(
                when(due, functools.partial(self._tell, i, due, state, batch, values, task), run)
                for i, (due, run) in enumerate(zip(members, state.runs, strict=True))
            )
            state = state._replace(runs=runs)
            state = state._replace(handing_over=turns.is_over(self, state, task))
        fresh = jnp.where(batch.mask, values, jnp.nan)
        numbers, rest = eqx.partition(self, eqx.is_array)

        def hand_over(state: PortfolioState, numbers: Any, *news: Any) -> PortfolioState:
            return turns.hand_over(eqx.combine(numbers, rest), state, *news)

        return sequential_cond(handing_over, hand_over, state, numbers, key, fresh, task)

    def estimate(self, state: PortfolioState, task: Task) -> tuple[Array, Array]:
        run, incumbent = state.run, state.incumbent
        # Under noise a challenger's own estimate is no evidence, so it waits for the hand-over.
        ahead = jnp.where(state.noise.stochastic, state.leads, run.value < incumbent.value)
        ahead = (ahead & (run.value < jnp.inf)) | (incumbent.value == jnp.inf)
        return select(ahead, (run.x, run.value), (incumbent.x, incumbent.value))

    def inform(
        self, state: PortfolioState, points: Float[Array, "n d"], values: Array, task: Task
    ) -> PortfolioState:
        def tell(member: Algorithm, run: Run) -> Run:
            own = state.task_of(run, task)
            told = member.inform(run.state, points, values, own)
            x, value = _answer(member, told, own)
            return run._replace(state=conform(run.state, told, member, "inform"), x=x, value=value)

        # The other runs are there to look elsewhere, and news would draw them back.
        listens = state.leads & ~state.handing_over
        return state._replace(
            runs=tuple(
                when(listens & (state.active == i), functools.partial(tell, member), run)
                for i, (member, run) in enumerate(zip(self.members, state.runs, strict=True))
            )
        )

    def _flags(self, state: PortfolioState, task: Task) -> list[Bool[Array, ""] | bool]:
        """Whether it is each member's turn, and whether it is the hand-over."""
        return [task.in_phase(*phase) for phase in self.phases(state, task).items()]

    def _proposal(self, i: int, key: PRNGKeyArray, state: PortfolioState, task: Task) -> Batch:
        run, key = state.runs[i], sampling.fold_in(key, 3)
        return as_batch(self.members[i].propose(key, run.state, state.task_of(run, task)))

    def _tell(
        self,
        i: int,
        due: Bool[Array, ""] | bool,
        state: PortfolioState,
        batch: Batch,
        values: Float[Array, " b"],
        task: Task,
        run: Run,
    ) -> Run:
        """Give a member the values of its batch, and note its progress."""
        member, proposal = self.members[i], batch.memo[0][i]
        rows = len(proposal.mask)
        own = dataclasses.replace(batch, memo=None, guide=None)
        own = jax.tree.map(lambda leaf: leaf[:rows] if jnp.ndim(leaf) else leaf, own)
        # Under vmap this runs for all seeds if it is due for one. An empty mask spares the rest.
        parts = {name: getattr(proposal, name) for name in ("memo", "guide", "groups", "streams")}
        own = dataclasses.replace(own, mask=own.mask & due, **parts)
        run = run._replace(spent=run.spent + own.cost().astype(task.dtype))
        seen = state.task_of(run, task)
        told = conform(
            run.state, member.update(run.state, own, values[:rows], seen), member, "update"
        )
        run = run.observing(_answer(member, told, seen), own.x, values[:rows], own.mask)
        converged = jnp.asarray(member.converged(told, seen))
        ended = converged | turns.has_ended(self, state, run, task)
        return run._replace(state=told, converged=converged, ended=ended)


def _answer(member: Algorithm, state: Any, task: Task) -> tuple[Array, Array]:
    """A member's answer, as a point that can be evaluated. Its value is `inf` if it has none."""
    x, value = (jnp.asarray(part, task.dtype) for part in member.estimate(state, task))
    usable = jnp.isfinite(value) & jnp.all(jnp.isfinite(x))
    return jnp.where(usable, task.snap(task.clip(x)), task.x0), jnp.where(usable, value, jnp.inf)


def _padded(batch: Batch, rows: int, proposals: list[Batch], task: Task) -> Batch:
    """A batch in the form that all the members' share, with masked copies of its last point."""
    size = len(batch.x)
    groups = streams = None
    if any(proposal.groups is not None for proposal in proposals):
        groups = jnp.arange(rows, dtype=jnp.int32)
        if batch.groups is not None:
            groups = groups.at[:size].set(batch.groups.astype(jnp.int32))
    if any(proposal.streams is not None for proposal in proposals):
        streams = jnp.full(rows, -1, jnp.int32)
        if batch.streams is not None:
            streams = streams.at[:size].set(jnp.asarray(batch.streams, jnp.int32))
    return Batch(
        jnp.pad(batch.x.astype(task.dtype), ((0, rows - size), (0, 0)), mode="edge"),
        mask=jnp.pad(batch.mask, (0, rows - size)),
        groups=groups,
        streams=streams,
        guide=(batch.guide or Guide.plain(task)) if task.constrained else None,
    )
