"""The warm-up: measure the noise and each coordinate's scale, then start another method."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from randjax import sampling
from randjax.algorithms.shared import scale_search
from randjax.algorithms.shared.folding import reflect
from randjax.algorithms.shared.scale_search import ScaleSearch
from randjax.algorithms.shared.wrapping import as_batch
from randjax.checks.fields import Number, number, option
from randjax.compiler.control_flow import select, when
from randjax.core.algorithm import Algorithm
from randjax.core.noise import NoiseEstimate
from randjax.core.state import Batch, Guide
from randjax.core.task import Task
from randjax.core.transitions import conform, strongly_typed
from randjax.core.wrapper import Wrapper
from randjax.registry import read_method

# The evaluations kept for the method. Above 63 dimensions one round of probes would not fit.
_KEPT_PER_DIM, _MOST_KEPT = 12, 128
# Noise hides what a short step gains, so under noise a guessed first step is this much longer.
_BOLDNESS = 3.0
_FARTHEST_PROBE = 8.0  # in the steps that were found
_SHARES = {False: 0.3, True: 0.5}


class Probing(NamedTuple):
    """The search for the scale, and its next batch. The warm-up is over when `mask` is empty.

    Attributes:
        streams: `None` unless the method shares random streams too.
        seen: The lowest evaluations so far, as points and values, if the method is to learn them.
    """

    search: ScaleSearch
    points: Float[Array, "b d"]
    mask: Bool[Array, " b"]
    streams: Int[Array, " b"] | None
    seen: tuple[Float[Array, "n d"], Float[Array, " n"]] | None


class WarmUpState(NamedTuple):
    """What the warm-up has found, and the method's state, whose attributes it shares."""

    inner: Any
    probing: Probing
    warming: Bool[Array, ""]
    scale: Float[Array, " d"]
    scale_range: tuple[Float[Array, " d"], Float[Array, " d"]]
    noise: NoiseEstimate
    spent: Int[Array, ""]
    key: PRNGKeyArray

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.inner, name)


class WarmUp(Wrapper):
    """The method that `warm_up` returns.

    The inner method's task gets the `scale` that was found, a `scale_range` and the `noise`. Where
    there is nothing to find, as inside another warm-up, the inner method runs as it is.

    Args:
        workers: How many evaluations run at once. Rounds then cost more than points do, so finite
            bounds are trusted as a guide to the scale, and idle workers get random points.
    """

    method: Algorithm
    inform_method: bool = option(True)
    share: Number | None = number(None, at_least=0, at_most=1)
    workers: int = option(1, at_least=1)

    def start(self, key: PRNGKeyArray, task: Task) -> Any:
        if not self._is_needed(task):
            return self.method.start(key, task)
        search = scale_search.begin(task.x0, scale_search.first_step(task), task)
        search = scale_search.probing(search, self._probed(task) & ~self._starts_alone(task), task)
        count = min(_KEPT_PER_DIM * task.dim, _MOST_KEPT)
        seen = (
            jnp.full((count, task.dim), jnp.nan, task.dtype),
            jnp.full(count, jnp.inf, task.dtype),
        )
        state = WarmUpState(
            inner=None,
            probing=None,  # type: ignore[arg-type]
            warming=jnp.array(True),
            scale=scale_search.plain_scale(task),
            scale_range=(search.axes.step, scale_search.widest_scale(task)),
            noise=NoiseEstimate.unknown(task.dtype),
            spent=jnp.int32(0),
            key=key,
        )
        found = self.unwrap(state, task)[1]
        state = state._replace(inner=strongly_typed(self.method.start(key, found), task))
        batch = jax.eval_shape(lambda: as_batch(self.method.propose(key, state.inner, found)))
        points, mask = scale_search.request(search, len(batch.x), task)
        streams = None if batch.streams is None else jnp.zeros(len(mask), jnp.int32)
        probing = Probing(search, points, mask, streams, seen if self._informs(task) else None)
        return self._ask(state._replace(probing=probing), task)

    def unwrap(self, state: Any, task: Task) -> tuple[Any, Task]:
        if not self._is_needed(task):
            return state, task
        found = {"scale": state.scale, "scale_range": state.scale_range, "noise": state.noise}
        return state.inner, task.replace(guessed=None, spent=state.spent, **found)

    def rewrap(self, state: Any, inner: Any) -> Any:
        return state._replace(inner=inner) if isinstance(state, WarmUpState) else inner

    def phases(self, state: Any, task: Task) -> Mapping[str, Bool[Array, ""] | bool]:
        later = super().phases(state, task)
        if not self._is_needed(task):
            return later
        return {"warm_up": state.warming} | {
            name: ~state.warming & flag for name, flag in later.items()
        }

    def propose(self, key: PRNGKeyArray, state: Any, task: Task) -> Float[Array, "b d"] | Batch:
        if not self._is_needed(task):
            return super().propose(key, state, task)
        probing, warming = state.probing, task.in_phase("warm_up", state.warming)
        guide = (
            Guide.plain(task.replace(scale=probing.search.axes.step)) if task.constrained else None
        )
        probes = Batch(probing.points, mask=probing.mask, streams=probing.streams, guide=guide)
        if warming is True:
            return probes
        own = as_batch(super().propose(key, state, task))
        groups = None if own.groups is None else jnp.arange(len(own.x), dtype=own.groups.dtype)
        probes = dataclasses.replace(
            probes, groups=groups, guide=own.guide and guide, memo=own.memo
        )
        return select(warming, probes, own)

    def update(self, state: Any, batch: Batch, values: Float[Array, " b"], task: Task) -> Any:
        if not self._is_needed(task):
            return super().update(state, batch, values, task)
        warming = task.in_phase("warm_up", state.warming)
        inner, found = self.unwrap(state, task)

        def search(inner: Any) -> Any:
            told = self.method.update(inner, batch, values, found)
            return conform(inner, told, self.method, "update")

        inner = when(not warming if isinstance(warming, bool) else ~warming, search, inner)
        state = state._replace(inner=inner)
        return when(warming, lambda state: self._tell(state, batch, values, task), state)

    def inform(self, state: Any, points: Float[Array, "n d"], values: Array, task: Task) -> Any:
        told = super().inform(state, points, values, task)
        if not self._is_needed(task) or state.probing.seen is None:
            return told

        def note(state: WarmUpState) -> WarmUpState:
            assert state.probing.seen is not None
            search, seen = state.probing.search, _lowest(state.probing.seen, points, values)
            # Enough evaluations from before the run stand in for the probes.
            known, suffice = scale_search.from_points(search, points, values, task)
            search = select(suffice & (state.spent == 0) & self._starts_alone(task), known, search)
            # Those that come later show that trials run in parallel, as with `workers`.
            search = scale_search.settled(search, ~self._loose(task) & (state.spent > 0))
            state = state._replace(probing=state.probing._replace(search=search, seen=seen))
            return self._go_on(state, task)

        return when(state.warming, note, told)

    def converged(self, state: Any, task: Task) -> Bool[Array, ""] | bool:
        stopped = super().converged(state, task)
        return (
            stopped if stopped is False or not self._is_needed(task) else stopped & ~state.warming
        )

    def for_workers(self, count: int) -> Algorithm:
        return dataclasses.replace(self, method=self.method.for_workers(count), workers=count)

    def _is_needed(self, task: Task) -> bool:
        return task.noise is None and (task.guessed is not None or self._informs(task))

    def _informs(self, task: Task) -> bool:
        return self.inform_method and 2 * task.dim + 2 <= _MOST_KEPT

    def _starts_alone(self, task: Task) -> Bool[Array, ""]:
        """Whether the first batch only measures the noise, so that the probes can allow for it."""
        return jnp.array(self._informs(task) and self.workers == 1)

    def _loose(self, task: Task) -> Bool[Array, " d"]:
        """The coordinates to whose scale neither the user nor the bounds give a guide."""
        return _guessed(task) & ~scale_search.is_boxed(task)

    def _adjustable(self, task: Task) -> Bool[Array, " d"]:
        return _guessed(task) if self.workers == 1 else self._loose(task)

    def _probed(self, task: Task) -> Bool[Array, " d"]:
        return self._adjustable(task) | self._starts_alone(task)

    def _tell(self, state: WarmUpState, batch: Batch, values: Array, task: Task) -> WarmUpState:
        """Take a batch of the warm-up's own. After the last one, start the method."""
        before, seen = state.probing.search, state.probing.seen
        search = scale_search.record(before, values)
        repeated = before.pending[1] & ~search.pending[1]
        noise = select(repeated, state.noise.with_repeat(*search.values[:2]), state.noise)
        if state.probing.streams is not None:
            # The probes share a stream, so the noise that matters to them is that within one.
            again = repeated & state.noise.exact & ~noise.exact & self._probed(task).any()
            again &= task.seeded is None or task.seeded
            search = search._replace(pending=search.pending.at[1].max(again))
            # A tie there says nothing of the noise between streams.
            noise = select(state.noise.exact | (noise.ties <= state.noise.ties), noise, state.noise)
        if seen is not None:
            # The start's second value is of another stream, so it would not fit the others.
            repeat = _is_repeat(before, len(values))
            seen = _lowest(seen, task.snap(batch.x), jnp.where(repeat, jnp.inf, values))

        def judged(search: ScaleSearch) -> ScaleSearch:
            return scale_search.judge(search, self._adjustable(task), task)

        was_probed = jnp.any(search.values[2:] < jnp.inf) | before.pending[2:].any()
        search = when(search.done & was_probed, judged, search)
        step = scale_search.first_step(task, jnp.where(noise.exact, 1, _BOLDNESS))
        begun = search._replace(axes=search.axes._replace(step=step))
        begins = search.done & (search.rounds == 0) & self._starts_alone(task)
        search = select(
            begins, scale_search.probing(begun, self._probed(task), task, start=False), search
        )
        step, scale = scale_search.found(search.axes, task)
        state = state._replace(
            probing=state.probing._replace(search=search, seen=seen),
            scale=scale,
            scale_range=(step, jnp.maximum(scale, scale_search.widest_scale(task))),
            noise=noise,
            spent=state.spent + batch.cost(),
        )
        return self._go_on(state, task)

    def _go_on(self, state: WarmUpState, task: Task) -> WarmUpState:
        """Prepare the next batch, or start the method if there is none."""
        state = self._ask(state, task)
        return when(~state.warming, lambda state: self._start_method(state, task), state)

    def _start_method(self, state: WarmUpState, task: Task) -> WarmUpState:
        found, seen = self.unwrap(state, task)[1].replace(phases=None), state.probing.seen
        inner = strongly_typed(self.method.start(state.key, found), task)
        if seen is not None:
            # A probe far out on a flat axis would draw the method there if it happened to be low.
            steps = abs(seen[0] - task.x0[None]) / state.scale_range[0][None]
            astray = (jnp.sum(steps > 0, axis=1) == 1) & jnp.any(steps > _FARTHEST_PROBE, axis=1)
            points = jnp.where(astray[:, None], jnp.nan, seen[0])
            inner = self.method.inform(inner, points, jnp.where(astray, jnp.inf, seen[1]), found)
        return state._replace(inner=conform(state.inner, inner, self.method, "inform"))

    def _ask(self, state: WarmUpState, task: Task) -> WarmUpState:
        """Prepare the next batch, if the budget allows the round that it belongs to."""
        search, rows = state.probing.search, len(state.probing.mask)
        rounds = -(-jnp.sum(search.pending, dtype=jnp.int32) // self.workers)
        cost = (state.spent + self.workers * rounds).astype(task.dtype)
        # A model needs the noise and the start's value, however small the budget.
        needed = (jnp.arange(len(search.pending)) < 2) & self._informs(task)
        share = _SHARES[self._informs(task)] if self.share is None else self.share
        allowed = needed | (cost <= share * task.budget.astype(task.dtype))
        search = search._replace(pending=search.pending & allowed)
        points, mask = scale_search.request(search, rows, task)
        warming = mask[0]
        if self.workers > 1 and self._informs(task):
            count = -(-jnp.sum(mask, dtype=jnp.int32) // self.workers) * self.workers
            points = jnp.where(mask[:, None], points, _explore(state, rows, task))
            mask = jnp.arange(rows) < count
        probing = state.probing._replace(search=search, points=points, mask=mask)
        if probing.streams is not None:
            # All share stream 0, in case that cancels noise, except the start's second value.
            other = _is_repeat(search, rows) & state.noise.exact
            probing = probing._replace(streams=other.astype(jnp.int32))
        return state._replace(probing=probing, warming=warming)


def warm_up(
    method: str | Algorithm, *, inform: bool = True, share: Number | None = None
) -> Algorithm:
    """Find each coordinate's scale and the noise, and then run a method with them.

    The start is measured twice, and each axis is probed until its step changes the value neither
    too little nor too much. So a method that trusts `Task.scale` works in any units.

    Args:
        method: A registered name or an `Algorithm`, a wrapped one too.
        inform: Pass the warm-up's evaluations to the method's `inform`. Then the axes are probed
            even if their scale is given, since the probes make a good first design for a model.
        share: No round of probes begins that would end beyond this share of the budget. By
            default 0.3, or 0.5 with `inform`, since the probes are then not lost.
    """
    return WarmUp(read_method(method), inform_method=inform, share=share)


def _is_repeat(search: ScaleSearch, rows: int) -> Bool[Array, " b"]:
    """The row of the next batch, if any, that measures the start for the second time."""
    return search.pending[1] & (jnp.arange(rows) == search.pending[0].astype(int))


def _guessed(task: Task) -> Bool[Array, " d"]:
    return jnp.zeros(task.dim, bool) if task.guessed is None else task.guessed


def _explore(state: WarmUpState, rows: int, task: Task) -> Float[Array, "b d"]:
    """Normal draws about the start, at most two first steps away on average."""
    normals = sampling.normal(
        sampling.fold_in(state.key, state.spent + 1), (rows, task.dim), task.dtype
    )
    deviations = state.scale_range[0] * min(4 / 3, 2 / task.dim**0.5)
    return task.clip(reflect(task.x0[None] + normals * deviations[None], task))


def _lowest(
    seen: tuple[Array, Array], points: Float[Array, "b d"], values: Float[Array, " b"]
) -> tuple[Float[Array, "n d"], Float[Array, " n"]]:
    """The lowest of the kept evaluations and some new ones. Empty rows are NaN, as for `inform`."""
    points = jnp.where(jnp.isfinite(values)[:, None], points, jnp.nan)
    negated, rows = jax.lax.top_k(-jnp.concatenate([seen[1], values]), len(seen[1]))
    return jnp.concatenate([seen[0], points])[rows], -negated
