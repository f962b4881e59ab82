"""Runs of CMA-ES one after another, once the scale is known."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from randjax import sampling
from randjax.algorithms.cma_es import gaussian as gaussians
from randjax.algorithms.cma_es import noise_handling
from randjax.algorithms.cma_es.gaussian import Gaussian, Progress
from randjax.algorithms.shared import scale_search
from randjax.algorithms.shared.folding import fold
from randjax.algorithms.shared.ranks import rank, ranked
from randjax.checks.fields import Number
from randjax.compiler.control_flow import fusion_barrier, select, when
from randjax.core.algorithm import Algorithm
from randjax.core.state import Batch
from randjax.core.task import Task

_MAX_BATCHES = 512
# A run takes about this many generations to converge, times √d.
_GENERATIONS_TO_CONVERGE = 27
# A start whose scale is at least this share of the widest is meant as a global search.
_WIDE = 0.2


class CMAESState(NamedTuple):
    """The current run, and the best answer of the finished ones.

    Attributes:
        value: The run's estimate of its answer's value: without noise, the latest batch's median.
        stopped: The run has ended and no restart followed.
        handling: `None` unless the method watches for noise.
    """

    gaussian: Gaussian
    value: Float[Array, ""]
    progress: Progress
    stopped: Bool[Array, ""]
    restarts: Int[Array, ""]
    best_x: Float[Array, " d"]
    best_value: Float[Array, ""]
    handling: noise_handling.Handling | None = None


class Runs(Algorithm):
    """The search of `CMAES`, whose fields are its `options`."""

    options: Any

    def start(self, key: PRNGKeyArray, task: Task) -> CMAESState:
        gaussian = self._gaussian(task.x0, 1.0, self._first_batches(task), task)
        unknown = jnp.array(jnp.inf, task.dtype)
        return CMAESState(
            gaussian,
            value=unknown,
            progress=gaussians.no_progress(task),
            stopped=jnp.array(False),
            restarts=jnp.int32(0),
            best_x=task.x0,
            best_value=unknown,
            handling=self._handling(gaussian, task),
        )

    def propose(self, key: PRNGKeyArray, state: CMAESState, task: Task) -> Batch:
        gaussian, rows = state.gaussian, self._rows(task.dim)
        # The first generation includes the start, so that no answer is worse than it.
        at_start = (jnp.arange(rows) == 0)[:, None] & jnp.isinf(state.value) & (state.restarts == 0)
        if state.handling is None:
            normals = jnp.where(at_start, 0, sampling.normal(key, (rows, task.dim), task.dtype))
            memo: Any = gaussians.stretch(gaussian, fusion_barrier(normals))
            points = fold(gaussians.points(gaussian, memo, task), task)
        else:
            points, memo = noise_handling.sample(key, gaussian, state.handling, rows, task)
            at_start &= state.handling.age == 0
        points = jnp.where(at_start, task.x0[None], points)
        return Batch(points, memo=memo, guide=gaussians.guide(gaussian, task))

    def update(
        self, state: CMAESState, batch: Batch, values: Float[Array, " b"], task: Task
    ) -> CMAESState:
        if state.handling is None:
            draws, handling = batch.memo, None
            gaussian, value, flat = _learn(state, batch, values, task)
        else:
            draws = batch.memo.draws
            rate = jnp.asarray(self.options.success_rate, task.dtype)
            gaussian, handling, value, flat = noise_handling.learn(
                state.gaussian, state.handling, batch, values, rate, task
            )
        gaussian, progress, exhausted = gaussians.review(
            gaussian, state.progress, value, flat, task
        )
        patience = (100 + 30 * task.dim / len(values)) * gaussian.batches
        stalled = progress.stalled.astype(task.dtype) > patience
        if handling is not None:
            handling = noise_handling.averaged(handling, gaussian, task)
            # Under noise a run goes on gaining by averaging, though its values do not show it.
            value, stalled = handling.value, stalled & ~handling.noisy
        state = state._replace(gaussian=gaussian, progress=progress, value=value, handling=handling)
        if not self.options.restarts:
            return state._replace(stopped=exhausted | stalled)
        return when(exhausted | stalled, lambda it: self._restart(it, draws, task), state)

    def estimate(self, state: CMAESState, task: Task) -> tuple[Array, Array]:
        mean = state.gaussian.mean if state.handling is None else state.handling.answer
        current = fold(mean, task), state.value
        return select(state.value < state.best_value, current, (state.best_x, state.best_value))

    def converged(self, state: CMAESState, task: Task) -> Bool[Array, ""] | bool:
        return False if self.options.restarts else state.stopped

    def _rows(self, dim: int) -> int:
        size = self.options.population_size or gaussians.default_population(dim)
        return size + size % 2 + 1 if self.options.noise else size

    def _first_batches(self, task: Task) -> Number:
        """A global search that begins late lasts about as long as all before it, as in IPOP."""
        if task.spent is None or task.scale_range is None:
            return 1.0
        allowance = jnp.minimum(task.spent, task.budget - task.spent).astype(task.dtype)
        cost = self._rows(task.dim) * _GENERATIONS_TO_CONVERGE * task.dim**0.5
        is_wide = jnp.mean(jnp.log(task.scale / task.scale_range[1] / _WIDE)) >= 0
        return jnp.where(is_wide, jnp.round(jnp.clip(allowance / cost, 1, _MAX_BATCHES)), 1)

    def _gaussian(self, x: Array, zoom: Number, batches: Number, task: Task) -> Gaussian:
        size = self.options.step_size
        size = gaussians.default_step_size(task.dim) if size is None else size
        return gaussians.begin(
            x, zoom * size, batches, task, diagonal=self.options.is_diagonal(task.dim)
        )

    def _handling(self, gaussian: Gaussian, task: Task) -> noise_handling.Handling | None:
        if not self.options.noise:
            return None
        return noise_handling.begin(gaussian, task, fits=self.options.regression)

    def _restart(self, state: CMAESState, draws: gaussians.Draws, task: Task) -> CMAESState:
        restarts = state.restarts + 1
        wide = scale_search.restart_task(restarts, task)
        growth = self.options.population_growth ** restarts.astype(task.dtype)
        batches = jnp.round(jnp.minimum(growth, _MAX_BATCHES))
        x = scale_search.anywhere(draws.normals[-1], wide)
        gaussian = self._gaussian(x, wide.scale / task.scale, batches, task)
        known = task if state.handling is None else task.replace(noise=state.handling.noise)
        return CMAESState(
            gaussian,
            jnp.array(jnp.inf, task.dtype),
            gaussians.no_progress(task),
            jnp.array(False),
            restarts,
            *self.estimate(state, task),
            self._handling(gaussian, known),
        )


def _learn(
    state: CMAESState, batch: Batch, values: Float[Array, " b"], task: Task
) -> tuple[Gaussian, Float[Array, ""], Bool[Array, ""]]:
    """The next distribution, the batch's median, and whether its values were all equal."""
    ranks, flat = fusion_barrier((rank(values), gaussians.is_flat(values)))
    merits = gaussians.penalised(ranks, batch.distance, jnp.isfinite(values), task.dim)
    weights = gaussians.log_weights(values, merits, len(values), flat)
    finite = jnp.sum(jnp.isfinite(values), dtype=task.dtype)
    median = jnp.where(finite > 0, ranked(values, ranks, (finite - 1) // 2), state.value)
    return gaussians.learn(state.gaussian, batch.memo, weights, task), median, flat
