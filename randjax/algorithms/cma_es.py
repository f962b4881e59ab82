"""The covariance matrix adaptation evolution strategy."""

from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from randjax import sampling
from randjax.algorithms.shared import gaussian_search as search
from randjax.algorithms.shared import opening, scale_search
from randjax.algorithms.shared.folding import fold
from randjax.algorithms.shared.opening import Opening
from randjax.checks.fields import Number, number, option
from randjax.compiler.control_flow import fusion_barrier, select, when
from randjax.core.algorithm import Algorithm
from randjax.core.state import Batch
from randjax.core.task import Task
from randjax.core.traits import Traits

_LARGEST_FULL_DIM = 5000
_MAX_BATCHES = 512


class CMAESState(NamedTuple):
    """The current run, and the best answer of the finished ones.

    Attributes:
        level: The median value of the run's latest batch.
        stopped: The run has ended and no restart followed.
        opening: The search for a scale, unless one was given.
    """

    gaussian: search.Gaussian
    level: Float[Array, ""]
    progress: search.Progress
    stopped: Bool[Array, ""]
    restarts: Int[Array, ""]
    kept_x: Float[Array, " d"]
    kept_level: Float[Array, ""]
    opening: Opening | None = None


class CMAES(Algorithm):
    """CMA-ES with active updates, bounds, and restarts with a growing population (IPOP).

    Each generation samples a Gaussian, moves its mean to a weighted average of the better half,
    stretches it along good steps and shrinks it along bad ones. The answer is the mean of the
    best run. With no `scale`, it first finds one.

    Args:
        population_size: The points in a batch, and in a generation of the first run.
            By default 4 + ⌊3 ln d⌋.
        step_size: The first standard deviation, in units of `scale`. By default 1, and `7 / √d`
            in more than 49 dimensions.
        diagonal: Learn only a variance for each coordinate, in time and memory linear in d.
            By default above 100 dimensions.
        restarts: When a run ends, start another at a random point of `Task.box`. Without
            restarts the method reports convergence.
        population_growth: The factor by which each restart enlarges the population.

    Reference:
        Hansen (2016), "The CMA evolution strategy: a tutorial", arXiv:1604.00772.
    """

    population_size: int | None = option(None, at_least=2)
    step_size: Number | None = number(None, above=0)
    diagonal: bool | None = option(None, choices=(None, False, True))
    restarts: bool = option(True)
    population_growth: Number = number(2.0, at_least=1)

    revision: ClassVar[int] = 2
    traits: ClassVar[Traits] = Traits(global_search=True)

    def check(self, dim: int) -> None:
        if not self._is_diagonal(dim) and dim > _LARGEST_FULL_DIM:
            raise ValueError(
                f"CMAES: a full covariance in {dim:,} dimensions has {dim**2:,} entries. "
                "Use diagonal=True."
            )

    def start(self, key: PRNGKeyArray, task: Task) -> CMAESState:
        begun = opening.begin(task, self._size(task.dim))
        return self._first_run(opening.scaled(begun, task))._replace(opening=begun)

    def propose(self, key: PRNGKeyArray, state: CMAESState, task: Task) -> Batch:
        task, size = opening.scaled(state.opening, task), self._size(task.dim)
        # The first generation includes the start, so that no answer is worse than it.
        at_start = (jnp.arange(size) == 0)[:, None] & jnp.isinf(state.level) & (state.restarts == 0)
        normals = jnp.where(at_start, 0, sampling.normal(key, (size, task.dim), task.dtype))
        draws = search.stretch(state.gaussian, fusion_barrier(normals))
        points = fold(search.points(state.gaussian, draws, task), task)
        points = jnp.where(at_start, task.x0[None], points)
        return opening.propose(
            state.opening, Batch(points, memo=draws, guide=search.guide(state.gaussian, task))
        )

    def update(
        self, state: CMAESState, batch: Batch, values: Float[Array, " b"], task: Task
    ) -> CMAESState:
        after = self._evolve(state, batch, values, task)
        return opening.update(after._replace(opening=state.opening), values, task, self._first_run)

    def estimate(self, state: CMAESState, task: Task) -> tuple[Array, Array]:
        current = fold(state.gaussian.mean, opening.scaled(state.opening, task)), state.level
        return select(state.level < state.kept_level, current, (state.kept_x, state.kept_level))

    def converged(self, state: CMAESState, task: Task) -> Bool[Array, ""] | bool:
        return False if self.restarts else state.stopped

    def migrate(
        self, stored: Mapping[str, np.ndarray], fresh: CMAESState, task: Task
    ) -> CMAESState:
        return opening.migrated(stored, fresh, task)

    def _evolve(
        self, state: CMAESState, batch: Batch, values: Float[Array, " b"], given: Task
    ) -> CMAESState:
        task, state = opening.scaled(state.opening, given), state._replace(opening=None)
        size = len(values)
        ranks, flat = fusion_barrier((search.rank(values), search.is_flat(values)))
        merits = search.penalised(ranks, batch.distance, jnp.isfinite(values), task.dim)
        weights = search.log_weights(values, merits, size, flat)
        gaussian = search.learn(state.gaussian, batch.memo, weights, task)

        finite = jnp.sum(jnp.isfinite(values), dtype=task.dtype)
        level = jnp.where(finite > 0, search.ranked(values, ranks, (finite - 1) // 2), state.level)
        gaussian, progress, exhausted = search.review(gaussian, state.progress, level, flat, task)
        state = state._replace(gaussian=gaussian, progress=progress, level=level)
        patience = (100 + 30 * task.dim / size) * gaussian.batches
        ended = exhausted | (progress.stalled.astype(task.dtype) > patience)
        if not self.restarts:
            return state._replace(stopped=ended)

        def restart(state: CMAESState) -> CMAESState:
            restarts = state.restarts + 1
            zoom = scale_search.widening(restarts, given, task)
            box = scale_search.likely_box(task.replace(scale=zoom * task.scale))
            x = search.scatter(batch.memo.normals[-1], box)
            return self._new_run(x, zoom, restarts, self.estimate(state, task), task)

        return when(ended, restart, state)

    def _size(self, dim: int) -> int:
        return self.population_size or search.default_population(dim)

    def _first_run(self, task: Task) -> CMAESState:
        return self._new_run(
            task.x0, 1.0, jnp.int32(0), (task.x0, jnp.array(jnp.inf, task.dtype)), task
        )

    def _is_diagonal(self, dim: int) -> bool:
        return dim > search.MAX_FULL_DIM if self.diagonal is None else self.diagonal

    def _new_run(
        self,
        x: Array,
        zoom: Number,
        restarts: Int[Array, ""],
        kept: tuple[Array, Array],
        task: Task,
    ) -> CMAESState:
        growth = self.population_growth ** restarts.astype(task.dtype)
        batches = jnp.round(jnp.minimum(growth, _MAX_BATCHES))
        step_size = search.default_step_size(task.dim) if self.step_size is None else self.step_size
        return CMAESState(
            search.begin(x, zoom * step_size, batches, task, diagonal=self._is_diagonal(task.dim)),
            level=jnp.array(jnp.inf, task.dtype),
            progress=search.no_progress(task),
            stopped=jnp.array(False),
            restarts=restarts,
            kept_x=kept[0],
            kept_level=kept[1],
        )
