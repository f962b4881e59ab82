"""The covariance matrix adaptation evolution strategy."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from randjax import sampling
from randjax.algorithms import gaussian_search as search
from randjax.algorithms.folding import fold
from randjax.core.algorithm import Algorithm
from randjax.core.fields import Number, number, option
from randjax.core.state import Batch
from randjax.core.task import Task
from randjax.core.traits import Traits
from randjax.core.trees import select

_LARGEST_FULL_DIM = 5000
_MAX_BATCHES = 512
_FLAT_BATCHES = 5
_BLIND_BATCHES = 20


class CMAESState(NamedTuple):
    """The current run, and the best answer of the finished ones.

    Attributes:
        level: The median value of the run's latest batch.
        record: The run's lowest level.
        stalled: The batches since that record.
        flat: The batches in a row whose values were all equal.
        stopped: The run has ended and no restart followed.
    """

    gaussian: search.Gaussian
    level: Float[Array, ""]
    record: Float[Array, ""]
    stalled: Int[Array, ""]
    flat: Int[Array, ""]
    stopped: Bool[Array, ""]
    restarts: Int[Array, ""]
    kept_x: Float[Array, " d"]
    kept_level: Float[Array, ""]


class CMAES(Algorithm):
    """CMA-ES with active updates, bounds, and restarts with a growing population (IPOP).

    Each generation samples a Gaussian, moves its mean to a weighted average of the better half,
    stretches it along good steps and shrinks it along bad ones. The answer is the mean of the
    best run.

    Args:
        population_size: The points in a batch, and in a generation of the first run.
            By default 4 + ⌊3 ln d⌋.
        step_size: The first standard deviation, in units of `scale`.
        diagonal: Learn only a variance for each coordinate, in time and memory linear in d.
            By default above 100 dimensions.
        restarts: When a run ends, start another at a random point of `Task.box`. Without
            restarts the method reports convergence.
        population_growth: The factor by which each restart enlarges the population.

    Reference:
        Hansen (2016), "The CMA evolution strategy: a tutorial", arXiv:1604.00772.
    """

    population_size: int | None = option(None, at_least=2)
    step_size: Number = number(1.0, above=0)
    diagonal: bool | None = option(None, choices=(None, False, True))
    restarts: bool = option(True)
    population_growth: Number = number(2.0, at_least=1)

    traits: ClassVar[Traits] = Traits(global_search=True)

    def check(self, dim: int) -> None:
        if not self._is_diagonal(dim) and dim > _LARGEST_FULL_DIM:
            raise ValueError(
                f"CMAES: a full covariance in {dim:,} dimensions has {dim**2:,} entries. "
                "Use diagonal=True."
            )

    def start(self, key: PRNGKeyArray, task: Task) -> CMAESState:
        return self._new_run(task.x0, jnp.int32(0), task.x0, jnp.array(jnp.inf, task.dtype), task)

    def propose(self, key: PRNGKeyArray, state: CMAESState, task: Task) -> Batch:
        size = self.population_size or search.default_population(task.dim)
        draws = search.stretch(state.gaussian, sampling.normal(key, (size, task.dim), task.dtype))
        return Batch(search.points(state.gaussian, draws, task), memo=draws)

    def update(
        self, state: CMAESState, batch: Batch, values: Float[Array, " b"], task: Task
    ) -> CMAESState:
        size, ranks = len(values), search.rank(values)
        finite = jnp.isfinite(values)
        flat = search.is_flat(values)
        weights = search.log_weights(ranks, size)
        weights = jnp.where(flat, 0, jnp.where(finite, weights, jnp.minimum(weights, 0)))
        gaussian = search.learn(state.gaussian, batch.memo, weights, task)

        flat_count = jnp.where(flat, state.flat + 1, 0)
        blind = flat & jnp.isinf(state.record)
        zoom = jnp.where(blind, search.blind_zoom(flat_count, task), 1)
        gaussian = gaussian._replace(step_size=gaussian.step_size * zoom)
        gaussian, collapsed = search.tidy(gaussian, task)

        median = search.ranked(values, ranks, (jnp.sum(finite, dtype=task.dtype) - 1) // 2)
        level = jnp.where(jnp.any(finite), median, state.level)
        improved = ~flat & (level < state.record)
        state = state._replace(
            gaussian=gaussian,
            level=level,
            record=jnp.where(improved, level, state.record),
            stalled=jnp.where(improved, 0, state.stalled + 1),
            flat=flat_count,
        )
        patience = (100 + 30 * task.dim / size) * gaussian.batches
        ended = (
            (collapsed & ~blind)
            | (flat_count >= jnp.where(blind, _BLIND_BATCHES, _FLAT_BATCHES))
            | (state.stalled.astype(task.dtype) > patience)
        )
        if not self.restarts:
            return state._replace(stopped=ended)
        x = search.scatter(batch.memo.normals[0], task)
        fresh = self._new_run(x, state.restarts + 1, *self.estimate(state, task), task)
        return select(ended, fresh, state)

    def estimate(self, state: CMAESState, task: Task) -> tuple[Array, Array]:
        current = fold(state.gaussian.mean, task), state.level
        return select(state.level < state.kept_level, current, (state.kept_x, state.kept_level))

    def converged(self, state: CMAESState, task: Task) -> Bool[Array, ""] | bool:
        return False if self.restarts else state.stopped

    def _is_diagonal(self, dim: int) -> bool:
        return dim > search.MAX_FULL_DIM if self.diagonal is None else self.diagonal

    def _new_run(
        self, x: Array, restarts: Int[Array, ""], kept_x: Array, kept_level: Array, task: Task
    ) -> CMAESState:
        growth = self.population_growth ** restarts.astype(task.dtype)
        batches = jnp.round(jnp.minimum(growth, _MAX_BATCHES))
        unknown = jnp.array(jnp.inf, task.dtype)
        return CMAESState(
            search.begin(x, self.step_size, batches, task, diagonal=self._is_diagonal(task.dim)),
            level=unknown,
            record=unknown,
            stalled=jnp.int32(0),
            flat=jnp.int32(0),
            stopped=jnp.array(False),
            restarts=restarts,
            kept_x=kept_x,
            kept_level=kept_level,
        )
