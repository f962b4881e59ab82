"""A method that sees the mean of several runs at each point."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from randjax.algorithms.shared.wrapping import as_count, tell_if
from randjax.checks.fields import Number, is_traced, number
from randjax.compiler.control_flow import fusion_barrier, select
from randjax.core.algorithm import Algorithm
from randjax.core.state import Batch, State
from randjax.core.task import MAX_BUDGET, Task
from randjax.core.traits import Traits
from randjax.core.wrapper import Wrapper
from randjax.registry import read_method

MIN_RUNS = 5
# A sequential rule tends to stop when σ is underestimated. A few more runs make up for that.
_EXTRA_RUNS = 3
# By default a point gets one run if the budget has at most this many evaluations a dimension.
_EVALUATIONS_PER_DIM = 20
# Until noise shows, the first batches are run twice, and then one batch in so many.
_NOISE_CHECKS = 4
_NOISE_CHECK_PERIOD = 16
# An odd number near 2³¹ over the golden ratio: its multiples leave the widest gaps below 2³¹.
_STREAM_SPACING = 0x4F1B_BCDD


def replicate(
    method: str | Algorithm,
    *,
    runs: int | Array | None = None,
    error: Number | None = None,
    confidence: Number = 0.95,
    min_runs: int | Array = MIN_RUNS,
    max_runs: int | Array | None = None,
) -> Algorithm:
    """Show a method the mean of several runs at each point. Every run counts as an evaluation.

    With `error`, a point is run until `n ≥ (s·t/error)² + 3`, where s is the standard deviation
    of its n runs and t is Student's quantile at `(1 + confidence)/2`. With neither `runs` nor
    `error`, a point gets `(budget/20d)^(2/3)` runs once two runs of any point have differed.

    Runs that are not finite stay out of the mean. Once they are the majority, the point counts
    as not finite.

    Args:
        method: A registered name or an `Algorithm`, a wrapped one too.
        runs: A fixed number of runs for each point.
        error: In place of `runs`: the largest acceptable error of a mean.
        confidence: The probability that a mean keeps within `error`.
        min_runs: The fewest runs from which to judge the error. At least 3.
        max_runs: The most runs for a point, even if `error` is not met. No limit by default.

    Reference:
        Koplyk, Polenitsa and Ostapova (2009), "Search of the global extremum of a function
        determined by a simulation model". Student's quantile and the extra runs are ours.
    """
    return Replicate(
        read_method(method),
        runs=runs,
        error=error,
        confidence=confidence,
        min_runs=min_runs,
        max_runs=max_runs,
    )


class Runs(NamedTuple):
    """The runs so far at each point of a batch.

    Attributes:
        finite, failed: How many runs had a finite value, and how many did not.
        squares: The sum of squared deviations from the `mean`, in units of `error`².
        settled: Whether the point has had enough runs.
    """

    finite: Int[Array, " b"]
    failed: Int[Array, " b"]
    mean: Float[Array, " b"]
    squares: Float[Array, " b"]
    settled: Bool[Array, " b"]


class ReplicateState(NamedTuple):
    """The inner run, whose `evaluations` count points, and the batch that is being repeated.

    Attributes:
        runs: The given or fitted number of runs for each point.
        noisy: Whether two runs of a point have ever differed.
        repeating: Whether the batch needs more runs. The inner method made it from `key`.
        quantile: The normal quantile of `confidence`, if `error` is given.
    """

    inner: State
    runs: Int[Array, ""]
    noisy: Bool[Array, ""]
    tally: Runs
    repeating: Bool[Array, ""]
    key: PRNGKeyArray
    quantile: Float[Array, ""] | None


class Replicate(Wrapper):
    """The method that `replicate` returns."""

    method: Algorithm
    runs: Number | None = number(None, at_least=1, integer=True)
    error: Number | None = number(None, above=0)
    confidence: Number = number(0.95, above=0, below=1)
    min_runs: Number = number(MIN_RUNS, at_least=3, integer=True)
    max_runs: Number | None = number(None, at_least=1, integer=True)

    def __check_init__(self) -> None:
        if self.runs is not None and not (self.error is None and self.max_runs is None):
            raise ValueError("replicate: runs fixes the count, so leave out error and max_runs.")

    @property
    def traits(self) -> Traits:
        # A fixed number of runs only lowers the noise at which the inner method stalls.
        inner = self.method.traits
        return inner if self.error is None else dataclasses.replace(inner, handles_noise=True)

    def required_evaluations(self, dim: int) -> int:
        points = self.method.required_evaluations(dim)
        least = self.runs if self.error is None else self.min_runs
        if points == 1 or least is None or is_traced(least, self.max_runs):
            return points
        return points * min(int(least), int(self.max_runs or least))

    def unwrap(self, state: ReplicateState, task: Task) -> tuple[Any, Task]:
        return state.inner.method, state.inner.task

    def phases(self, state: ReplicateState, task: Task) -> Mapping[str, bool]:
        # The inner run has a task of its own, which no driver narrows to one phase.
        return {"search": True}

    def start(self, key: PRNGKeyArray, task: Task) -> ReplicateState:
        cost = min(self.method.required_evaluations(task.dim), MAX_BUDGET)
        runs = self._planned_runs(task, cost)
        budget = jnp.maximum(task.budget // runs, cost)
        inner = self.method.init_flat(key, task.replace(budget=budget))
        (size,) = jax.eval_shape(lambda: self.method.ask(key, inner)[0].mask).shape
        counts, sums = jnp.zeros(size, jnp.int32), jnp.zeros(size, task.dtype)
        tally = Runs(counts, counts, sums, sums, jnp.zeros(size, bool))
        quantile = None
        if self.error is not None:
            quantile = -jax.scipy.special.ndtri((1 - self.confidence) / 2)
        no = jnp.zeros((), bool)
        return ReplicateState(inner, runs, no, tally, no, key, quantile)

    def propose(self, key: PRNGKeyArray, state: ReplicateState, task: Task) -> Batch:
        # Asking again with the same key gives the same batch.
        key = jax.lax.select(state.repeating, state.key, key)
        batch, _ = self.method.ask(key, state.inner)
        mask = batch.mask & ~state.tally.settled
        streams = batch.streams
        if streams is not None:
            # The k-th runs of all points on one stream share a stream, and no two runs of a point.
            made = state.tally.finite + state.tally.failed
            streams = jnp.where(streams >= 0, (streams * _STREAM_SPACING + made) & 0x7FFF_FFFF, -1)
        return Batch(
            batch.x,
            mask=mask,
            groups=batch.groups,
            streams=streams,
            memo=(batch, key),
            guide=batch.guide,
        )

    def update(
        self, state: ReplicateState, batch: Batch, values: Float[Array, " b"], task: Task
    ) -> ReplicateState:
        asked, key = batch.memo
        differs = jnp.isfinite(values) & (state.tally.finite > 0) & (values != state.tally.mean)
        state = state._replace(noisy=state.noisy | jnp.any(differs), key=key)
        tally = fusion_barrier(self._add(state.tally, batch.mask, values))

        failed = tally.failed > tally.finite
        alive = asked.mask & ~failed
        pending = alive & ~self._enough(state, tally)
        # Common random numbers cancel only between means of the same runs.
        if asked.streams is not None:
            same = (asked.streams[:, None] == asked.streams[None]) & (asked.streams >= 0)[None]
            pending |= alive & jnp.any(same & pending[None], axis=1)
        if asked.groups is not None:
            pending = alive & jnp.zeros_like(pending).at[asked.groups].max(pending)[asked.groups]
        repeating = fusion_barrier(jnp.any(pending))

        means = jnp.where(failed, jnp.inf, tally.mean)
        inner = tell_if(~repeating, self.method, state.inner, asked.repaired_as(batch), means)
        tally = tally._replace(settled=~pending)
        tally = jax.tree.map(lambda leaf: jnp.where(repeating, leaf, jnp.zeros_like(leaf)), tally)
        return state._replace(inner=inner, tally=tally, repeating=repeating)

    def estimate(self, state: ReplicateState, task: Task) -> tuple[Array, Array]:
        return self.method.recommend_flat(state.inner)

    def inform(
        self, state: ReplicateState, points: Float[Array, "n d"], values: Array, task: Task
    ) -> ReplicateState:
        informed = self.method.inform_flat(state.inner, *_means_by_point(points, values))
        # Between the runs of one batch, `inform` could change the points that the inner method
        # asks for, and a mean would then mix two points.
        return state._replace(inner=select(state.repeating, state.inner, informed))

    def drop_batch(self, state: ReplicateState) -> ReplicateState:
        """Forget the runs of the batch in hand, since a migrated method may ask for another."""
        tally, repeating = jax.tree.map(jnp.zeros_like, (state.tally, state.repeating))
        return state._replace(tally=tally, repeating=repeating)

    def _planned_runs(self, task: Task, cost: int) -> Int[Array, ""]:
        if self.runs is not None:
            return jnp.int32(self.runs)
        plenty = task.budget.astype(task.dtype) / float(_EVALUATIONS_PER_DIM * task.dim)
        runs = jnp.minimum(as_count(jnp.round(plenty ** (2 / 3))), task.budget // cost)
        runs = jnp.maximum(runs, 1 if self.error is None else jnp.int32(self.min_runs))
        return runs if self.max_runs is None else jnp.minimum(runs, jnp.int32(self.max_runs))

    def _add(self, tally: Runs, mask: Bool[Array, " b"], values: Float[Array, " b"]) -> Runs:
        """Welford's update of the mean and the squared deviations."""
        finite = jnp.isfinite(values)
        count = tally.finite + finite.astype(jnp.int32)
        deviation = jnp.where(finite, values - tally.mean, 0)
        shift = deviation / jnp.maximum(count, 1).astype(values.dtype)
        squares = tally.squares
        if self.error is not None:
            growth = (deviation / self.error) * ((deviation - shift) / self.error)
            largest = jnp.finfo(values.dtype).max
            squares = jnp.minimum(squares + jnp.where(count > 1, growth, 0), largest)
        failed = tally.failed + (mask & ~finite).astype(jnp.int32)
        return Runs(count, failed, tally.mean + shift, squares, tally.settled)

    def _enough(self, state: ReplicateState, tally: Runs) -> Bool[Array, " b"]:
        made = tally.finite + tally.failed
        if self.runs is not None:
            return made >= state.runs
        if state.quantile is None:
            step = state.inner.steps
            checking = (step < _NOISE_CHECKS) | (step % _NOISE_CHECK_PERIOD == 0)
            quiet_runs = jnp.minimum(1 + checking.astype(jnp.int32), state.runs)
            return made >= jnp.where(state.noisy, state.runs, quiet_runs)
        count = tally.finite.astype(tally.mean.dtype)
        freedom = jnp.maximum(count - 1, 1)
        needed = tally.squares / freedom * student_quantile(state.quantile, freedom) ** 2
        enough = (tally.finite >= jnp.int32(self.min_runs)) & (count >= needed + _EXTRA_RUNS)
        return enough if self.max_runs is None else enough | (made >= jnp.int32(self.max_runs))


def _means_by_point(
    points: Float[Array, "n d"], values: Float[Array, " n"]
) -> tuple[Float[Array, "n d"], Float[Array, " n"]]:
    """Each distinct point once, with the mean of its runs. The other rows become padding."""
    # Sorting by a hash brings equal points together, and compiles faster than by every coordinate.
    words = jax.lax.bitcast_convert_type(points, jnp.uint32).reshape(len(points), -1)
    weights = (2 * jnp.arange(words.shape[1], dtype=jnp.uint32) + 1)[None]
    mixed = (words ^ (words >> 15)) * jnp.uint32(_STREAM_SPACING)
    order = jnp.argsort(jnp.sum((mixed ^ (mixed >> 13)) * weights, axis=1, dtype=jnp.uint32))
    points, values = points[order], values[order]
    first = jnp.any(points != jnp.roll(points, 1, axis=0), axis=1).at[0].set(True)
    group, finite = jnp.cumsum(first) - 1, jnp.isfinite(values)

    def total(column: Array) -> Array:
        return jax.ops.segment_sum(column.astype(values.dtype), group, len(group))[group]

    count = total(finite)
    means = total(jnp.where(finite, values / jnp.maximum(count, 1), 0))
    means = jnp.where(total(~finite) > count, jnp.inf, means)
    return jnp.where(first[:, None], points, jnp.nan), means


def student_quantile(z: Float[Array, ""], freedom: Float[Array, " b"]) -> Float[Array, " b"]:
    """Student's quantile from the normal one, by Fisher's expansion in 1/freedom."""
    s = z * z
    terms = (
        (s + 1) / 4,
        ((5 * s + 16) * s + 3) / 96,
        (((3 * s + 19) * s + 17) * s - 15) / 384,
        ((((79 * s + 776) * s + 1482) * s - 1920) * s - 945) / 92160,
    )
    series = jnp.zeros_like(freedom)
    for term in reversed(terms):
        series = (series + term) / freedom
    return z * (1 + series)
