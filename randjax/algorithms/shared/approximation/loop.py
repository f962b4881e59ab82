"""The options that `spsa`, `kiefer_wolfowitz` and `kernel_sa` share, and the parts they choose."""

import abc
import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from randjax.algorithms.shared.approximation.calibration import first_radius
from randjax.algorithms.shared.approximation.fitted import FittedSteps, OnePointSteps
from randjax.algorithms.shared.approximation.papers import Gain, Optimizer, PaperSteps
from randjax.algorithms.shared.approximation.probes import Probes
from randjax.algorithms.shared.approximation.projection import (
    apply_projection,
    check_projection,
    read_projection,
)
from randjax.algorithms.shared.approximation.radii import FreeRadius, GivenRadius
from randjax.algorithms.shared.approximation.state import ApproximationState
from randjax.algorithms.shared.approximation.steps import Radius, Schedule, Steps
from randjax.checks.fields import Number, number, option
from randjax.core.algorithm import Algorithm
from randjax.core.state import Batch
from randjax.core.task import Task
from randjax.core.traits import Traits
from randjax.core.trees import lowest_row

# The most entries of all a step's directions. Their probes then take 200 MB in float32.
MOST_PERTURBED = 25_000_000


class StochasticApproximation(Algorithm):
    """x ← P(x − step), where a method gives the probes and the schedule of the steps."""

    project: Any = eqx.field(default=None, converter=read_projection, kw_only=True)
    average: bool = option(False)
    burn_in: Number | None = number(None, at_least=0, integer=True)
    common_noise: bool = option(False)
    optimizer: Any = eqx.field(default=None, static=True, kw_only=True)

    _state_type: ClassVar[type[ApproximationState]] = ApproximationState

    @abc.abstractmethod
    def _probes(self, task: Task) -> Probes:
        """The estimator, and the measurements along each of its directions."""

    @abc.abstractmethod
    def _schedule(self, task: Task) -> Schedule:
        """The gains in their common form."""

    def _steps(self, task: Task) -> Steps:
        """The parts that the options call for."""
        probes, schedule, radius = self._probes(task), self._schedule(task), self._radius(task)
        if self.optimizer is not None:
            return PaperSteps(probes, radius, Optimizer(self.optimizer))
        if schedule.a is not None:
            return PaperSteps(probes, radius, Gain(schedule.a, schedule.alpha))
        fitted = FittedSteps if probes.measurements == 2 else OnePointSteps
        chosen = FreeRadius(task.scale) if schedule.c is None else GivenRadius(radius)
        return fitted(probes, chosen, schedule.alpha, schedule.gamma)

    def _radius(self, task: Task) -> Radius:
        schedule = self._schedule(task)
        if schedule.c is None:
            return Radius(task.scale, first_radius(self._probes(task).design), schedule.gamma)
        return Radius(jnp.broadcast_to(schedule.c, (task.dim,)), 1.0, schedule.gamma)

    @property
    def traits(self) -> Traits:
        return Traits(handles_noise=True, constrained=self.project is not None)

    def check(self, dim: int) -> None:
        check_projection(self.project, dim)

    def start(self, key: PRNGKeyArray, task: Task) -> ApproximationState:
        x, one = self._confine(task.x0, jnp.int32(1), task), jnp.ones((), task.dtype)
        offset, radius = self._schedule(task).A, self._radius(task)
        state = self._state_type(
            x=x,
            value=one * jnp.inf,
            steps=jnp.int32(0),
            A=self._probes(task).planned_steps / 10 if offset is None else offset * one,
            anchor=x,
            wary=jnp.int32(0),
            mean=x if self.average else None,
            _units=(jnp.zeros_like(x), radius.unit),
            _factors=(one, radius.first * one),
        )
        return self._steps(task).start(key, state)

    def propose(self, key: PRNGKeyArray, state: ApproximationState, task: Task) -> Batch:
        batch = self._steps(task).propose(key, state)
        groups = jnp.zeros(len(batch.x), jnp.int32) if self.common_noise else None
        memo = batch.memo, task.clip(batch.x) if task.constrained else None
        return dataclasses.replace(batch, groups=groups, memo=memo)

    def update(
        self, state: ApproximationState, batch: Batch, values: Float[Array, " b"], task: Task
    ) -> ApproximationState:
        (memo, asked), n = batch.memo, state.steps + 1
        state = self._steps(task).update(state, dataclasses.replace(batch, memo=memo), values)
        if batch.distance is not None:
            # An infeasible iterate feels no pull back, since its probes are moved into the feasible
            # set. So it moves as the probe that was nearest to that set did.
            repair, _ = lowest_row(batch.x - asked, batch.distance)
            state = state.replace(x=state.x + repair)
        state = state.replace(x=self._confine(state.x, n, task), steps=n)
        if state.mean is None:
            return state
        count = jnp.maximum(n.astype(task.dtype) - self._burn_in(task), 1)
        return state.replace(mean=state.mean + (state.x - state.mean) / count)

    def estimate(self, state: ApproximationState, task: Task) -> tuple[Array, Array]:
        x = jnp.where(state.wary > 0, state.anchor, state.x if state.mean is None else state.mean)
        if self.project is None:
            return x, state.value
        # Without a finite value the core would answer with a probe, which may lie outside the set.
        value = jnp.minimum(state.value, float(jnp.finfo(task.dtype).max))
        return self._confine(x, jnp.maximum(state.steps, 1), task), value

    def _burn_in(self, task: Task) -> Number:
        if self.burn_in is not None:
            return jnp.asarray(self.burn_in, task.dtype)
        is_fitted = not isinstance(self._steps(task), PaperSteps)
        return self._probes(task).planned_steps // 2 if is_fitted else 0

    def _confine(self, x: Float[Array, " d"], n: Int[Array, ""], task: Task) -> Float[Array, " d"]:
        return task.clip(apply_projection(self.project, x, n))

    def _check_options(self, gain_name: str, gain: Number | None, measurements: int) -> None:
        """Raise if the shared options clash with each other, or with the method's own."""
        name = type(self).__name__
        if self.common_noise and measurements == 1:
            raise ValueError(f"{name}: common_noise needs a pair to share it; use measurements=2.")
        if self.burn_in is not None and not self.average:
            raise ValueError(f"{name}: burn_in is where averaging starts; pass average=True too.")
        if self.optimizer is None:
            return
        if not all(callable(getattr(self.optimizer, part, None)) for part in ("init", "update")):
            raise ValueError(
                f"{name}: optimizer must be an optax optimiser, such as optax.adam(0.1), got "
                f"{self.optimizer!r}."
            )
        if gain is not None:
            raise ValueError(
                f"{name}: optimizer replaces the gain, so leave {gain_name} out. For a decaying "
                "gain, make randjax.gradients.spall_gain its learning rate."
            )
