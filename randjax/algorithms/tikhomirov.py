"""Tikhomirov's random search in shrinking balls, with repeated measurements."""

import math
import numbers
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from randjax.algorithms.shared.ball import uniform_in_ball
from randjax.checks.fields import option
from randjax.compiler.control_flow import select
from randjax.core.algorithm import Algorithm
from randjax.core.state import Batch
from randjax.core.task import MAX_BUDGET, Task
from randjax.core.traits import Traits
from randjax.theory.tikhomirov import TikhomirovPlan

# Without a plan there are at most this many candidates a stage, and fewer if the budget
# would otherwise allow too few stages.
_MAX_CANDIDATES = 8
_MIN_STAGES = 40
# The radius holds still when this share of the candidates beats the incumbent.
_SUCCESS_SHARE = 0.2
# Under noise the repeats double after this many stages for each dimension.
_STAGES_PER_DOUBLING = 8


class Stage(NamedTuple):
    """Stage `number` (from 0) has radius a_i, k `candidates` and n_i `repeats`."""

    number: Int[Array, ""]
    radius: Float[Array, ""]
    candidates: Int[Array, ""]
    repeats: Int[Array, ""]


class TikhomirovState(NamedTuple):
    """A stage's points are measured `batch_size` at a time, the incumbent first.

    Attributes:
        stage: The current stage. Without a plan its radius is in units of `scale`.
        incumbent, incumbent_score: The centre of the ball, and its latest score.
        x, score: The best point of this stage so far.
        scored: The points of this stage that have all their measurements.
        points, scores, measured: The current batch, its scores so far, and its repeats so far.
        successes: The candidates of this stage that beat the incumbent; a tie counts half.
        noisy: Whether a point's score has ever changed.
    """

    stage: Stage
    incumbent: Float[Array, " d"]
    incumbent_score: Float[Array, ""]
    x: Float[Array, " d"]
    score: Float[Array, ""]
    scored: Int[Array, ""]
    points: Float[Array, "b d"]
    scores: Float[Array, " b"]
    measured: Int[Array, ""]
    successes: Float[Array, ""]
    noisy: Bool[Array, ""]


class Tikhomirov(Algorithm):
    """Random search in shrinking balls, with a guarantee under bounded noise.

    Stage i draws k points uniformly in the ball of radius a_i about the incumbent, measures each
    of them and the incumbent n_i times, and moves to the best score. Ties keep the earliest, the
    incumbent first.

    Args:
        plan: The stages, from `randjax.theory.tikhomirov_plan`, which states the guarantee. The
            run ends with the plan. Without one there is no guarantee: k is fitted to the budget,
            the radius starts at `scale` and follows the share of successes, and the repeats grow
            once noise shows. Read them back as `state.method.stage`.
        norm: The p ≥ 1 of the ℓp metric, or `inf`.
        score: "best", a point's lowest measurement, as in the paper; or "mean", which suits
            unbounded noise. By default "best" with a plan and "mean" without.
        batch_size: Points a step. Memory depends on this alone, however large the plan.

    Reference:
        Tikhomirov, "On one random search algorithm".
    """

    plan: TikhomirovPlan | None = option(None)
    norm: float = option(2)
    score: str | None = option(None, choices=("best", "mean"))
    batch_size: int = option(1, at_least=1)

    def __check_init__(self) -> None:
        if not isinstance(self.plan, TikhomirovPlan | None):
            raise ValueError(
                f"Tikhomirov: plan must come from theory.tikhomirov_plan, got {self.plan!r}."
            )
        if not isinstance(self.norm, numbers.Real) or not self.norm >= 1:
            raise ValueError(
                f"Tikhomirov: norm must be a Python number, at least 1, or inf; got {self.norm!r}."
            )

    @property
    def traits(self) -> Traits:
        return Traits(handles_noise=True)

    def check(self, dim: int) -> None:
        if self.plan is None:
            return
        if self.plan.dim != dim:
            raise ValueError(
                f"Tikhomirov: plan is for dim={self.plan.dim}, but x0 has {dim} coordinates. Make "
                f"it with dim={dim}."
            )
        if self.plan.evaluations > MAX_BUDGET:
            raise ValueError(
                f"Tikhomirov: {self.plan!r} costs more than the largest budget, {MAX_BUDGET:,}. "
                "Ask for less accuracy or confidence, or leave the plan out."
            )

    def required_evaluations(self, dim: int) -> int:
        return 1 if self.plan is None else max(self.plan.evaluations, 1)

    def start(self, key: PRNGKeyArray, task: Task) -> TikhomirovState:
        zero, unknown = jnp.int32(0), jnp.array(jnp.inf)
        if self.plan is None:
            candidates = jnp.clip(task.budget // _MIN_STAGES, 2, _MAX_CANDIDATES)
            stage = Stage(zero, jnp.array(1.0), candidates, zero + 1)
        else:
            stage = _planned_stage(self.plan, zero, task)
        return TikhomirovState(
            stage=stage,
            incumbent=task.x0,
            incumbent_score=unknown,
            x=task.x0,
            score=unknown,
            scored=zero,
            points=jnp.tile(task.x0, (self.batch_size, 1)),
            scores=jnp.zeros(self.batch_size, task.dtype),
            measured=zero,
            successes=jnp.array(0.0),
            noisy=jnp.array(False),
        )

    def propose(self, key: PRNGKeyArray, state: TikhomirovState, task: Task) -> Batch:
        place = state.scored + jnp.arange(self.batch_size, dtype=jnp.int32)
        unit = task.scale[None] if self.plan is None else 1
        steps = uniform_in_ball(key, self.batch_size, task.dim, self.norm, task.dtype)
        steps = jnp.where(place[:, None] == 0, 0, state.stage.radius * unit * steps)
        points = jnp.where(state.measured == 0, state.incumbent[None] + steps, state.points)
        if self.batch_size == 1:
            return Batch(points)
        return Batch(points, mask=place <= state.stage.candidates)

    def update(
        self, state: TikhomirovState, batch: Batch, values: Float[Array, " b"], task: Task
    ) -> TikhomirovState:
        if self.score == "best" or (self.score is None and self.plan is not None):
            scores = jnp.minimum(state.scores, values)
        else:
            mean = state.scores + (values - state.scores) / (state.measured + 1).astype(task.dtype)
            scores = jnp.where(jnp.isnan(mean), jnp.inf, mean)
        scores = jnp.where(state.measured == 0, values, scores)
        state = state._replace(points=batch.x, scores=scores, measured=state.measured + 1)
        state = select(state.measured == state.stage.repeats, _end_batch(state, batch), state)
        return select(state.scored > state.stage.candidates, self._end_stage(state, task), state)

    def estimate(self, state: TikhomirovState, task: Task) -> tuple[Array, Array]:
        return state.x, state.score

    def converged(self, state: TikhomirovState, task: Task) -> Bool[Array, ""] | bool:
        if self.plan is None:
            return False
        return state.stage.number >= max(len(self.plan.radii), 1)

    def _end_stage(self, state: TikhomirovState, task: Task) -> TikhomirovState:
        if self.plan is None:
            stage = self._fitted_stage(state, task)
        else:
            stage = _planned_stage(self.plan, state.stage.number + 1, task)
        return state._replace(
            stage=stage,
            incumbent=state.x,
            incumbent_score=state.score,
            scored=jnp.zeros_like(state.scored),
            successes=jnp.zeros_like(state.successes),
        )

    def _fitted_stage(self, state: TikhomirovState, task: Task) -> Stage:
        """The next stage without a plan, by the one-fifth success rule.

        Where noise hides the differences, half the candidates succeed, so the ball widens.
        """
        number, radius, candidates, repeats = state.stage
        share = state.successes / candidates.astype(task.dtype)
        radius *= jnp.exp((share - _SUCCESS_SHARE) * 3 / math.sqrt(task.dim + 1))
        lower, upper = select(state.noisy, task.box, (task.lower, task.upper))
        widest = jnp.clip(jnp.max((upper - lower) / task.scale), 1, 1e6) / 2
        narrowest = float(jnp.finfo(task.dtype).tiny) ** 0.4
        radius = jnp.clip(radius, narrowest, widest * task.dim ** (1 / self.norm))
        period = _STAGES_PER_DOUBLING * task.dim
        more = state.noisy & (number % period == period - 1)
        return Stage(number + 1, radius, candidates, jnp.where(more, 2 * repeats, repeats))


def _planned_stage(plan: TikhomirovPlan, number: Int[Array, ""], task: Task) -> Stage:
    # A plan with no stage accepts x0, which is measured once.
    radii = jnp.array(plan.radii or (0.0,), task.dtype)
    repeats = jnp.array(plan.repeats or (1,), jnp.int32)
    last = jnp.minimum(number, len(radii) - 1)
    return Stage(number, radii[last], jnp.int32(plan.candidates), repeats[last])


def _end_batch(state: TikhomirovState, batch: Batch) -> TikhomirovState:
    """Compare the finished scores of a batch with the best of its stage."""
    first, scores = state.scored == 0, state.scores
    incumbent_score = jnp.where(first, scores[0], state.incumbent_score)
    change = abs(incumbent_score - state.incumbent_score)
    lowest = 0 if len(scores) == 1 else jnp.argmin(scores)
    better = first | (scores[lowest] < state.score)
    # A candidate that the bounds clip onto the incumbent does not count as a tie.
    moved = batch.mask & jnp.any(batch.x != state.incumbent[None], axis=1)
    merit = jnp.where(scores < incumbent_score, 1, jnp.where(scores == incumbent_score, 0.5, 0))
    return state._replace(
        incumbent_score=incumbent_score,
        x=jnp.where(better, batch.x[lowest], state.x),
        score=jnp.where(better, scores[lowest], state.score),
        scored=state.scored + len(scores),
        measured=jnp.zeros_like(state.measured),
        successes=state.successes + jnp.sum(jnp.where(moved, merit, 0), dtype=scores.dtype),
        noisy=state.noisy | (jnp.isfinite(change) & (change > 0)),
    )
