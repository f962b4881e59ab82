"""Spall's simultaneous perturbation stochastic approximation."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import numpy as np

from randjax.algorithms.shared.approximation.fitted import FittedSteps
from randjax.algorithms.shared.approximation.loop import MOST_PERTURBED, StochasticApproximation
from randjax.algorithms.shared.approximation.probes import Probes
from randjax.algorithms.shared.approximation.scaled import ScaledState, ScaledSteps, migrated
from randjax.algorithms.shared.approximation.steps import Schedule, Steps
from randjax.checks.fields import Number, number, option
from randjax.core.task import Task
from randjax.core.traits import Traits
from randjax.gradients import Estimator, estimators


class SPSA(StochasticApproximation):
    """Gradient steps estimated from one pair of probes, whatever the dimension.

    Step n draws Δ with entries ±1, and with c_n = c/n^gamma moves to

        x ← P(x − a/(n + A)^alpha · Δ·(y(x + c_n·Δ) − y(x − c_n·Δ))/(2c_n)).

    With one measurement the estimate is Δ·y(x + c_n·Δ)/c_n. Without `a`, one batch in eight
    measures noise and curvature, to refit the gains and undo steps that went wrong. Read them back
    as `state.method.a`, `.c` and `.A`. With no `c` and no `scale` either, the first batches find
    each coordinate's unit.

    Args:
        a: The gain: a number, or one for each coordinate. By default it is fitted.
        c: The radius, likewise. By default it is fitted with `a`, or is `scale / 10`.
        A: Damps the first steps. By default a tenth of the steps that the budget allows.
        alpha: The exponent of the gain's decay.
        gamma: The exponent of the radius's decay.
        measurements: Evaluations a step, 2 or 1.
        estimator: Draws Δ, and the weight that stands for Δ in the estimate: a name such as
            "gaussian", a plugin's name, or a `randjax.gradients.Estimator`.
        project: P: a box `(lower, upper)`, or a function of the flat iterate, or of it and n. It
            holds the iterate only; unlike `bounds`, it lets probes out.
        average: Whether to answer with the mean of the iterates.
        burn_in: The steps that the mean leaves out: by default none, or half if `a` is fitted.
        common_noise: Whether the probes of a step share their random numbers.
        optimizer: An optax optimiser that turns estimates into steps, in place of the gain.

    Reference:
        Spall (1992), "Multivariate stochastic approximation using a simultaneous perturbation
        gradient approximation"; Granichin (2003) for arbitrary noise.
    """

    a: Number | None = number(None, above=0, per_coordinate=True)
    c: Number | None = number(None, above=0, per_coordinate=True)
    A: Number | None = number(None, at_least=0)
    alpha: Number = number(0.602, at_least=0)
    gamma: Number = number(0.101, at_least=0)
    measurements: int = option(2, choices=(1, 2), at_least=1)
    estimator: Estimator = eqx.field(
        default=estimators.SPSA(), converter=estimators.as_estimator, static=True, kw_only=True
    )

    revision: ClassVar[int] = 3

    def __check_init__(self) -> None:
        self._check_options("a", self.a, self.measurements)

    @property
    def traits(self) -> Traits:
        is_random = not isinstance(self.estimator, estimators.Coordinate)
        return dataclasses.replace(super().traits, randomized=is_random)

    def check(self, dim: int) -> None:
        super().check(dim)
        pairs = self.estimator.design(dim).pairs
        sets = f"SPSA: the estimator {type(self.estimator).__name__} has {pairs} directions a step"
        if pairs > 1 and self.measurements == 1:
            raise ValueError(f"{sets}, and measurements=1 allows one. Use measurements=2.")
        if pairs > 1 and pairs * dim > MOST_PERTURBED:
            raise ValueError(f"{sets}, too many to hold in {dim} dimensions. Use another one.")

    def migrate(self, stored: Mapping[str, np.ndarray], fresh: Any, task: Task) -> Any:
        """Go on from the stored iterate and fit. Only the search for units has a new form."""
        if not isinstance(fresh, ScaledState):
            raise KeyError("Only the state of a run with no scale has changed.")
        return migrated(stored, fresh)

    def _steps(self, task: Task) -> Steps:
        steps = super()._steps(task)
        # Constraints move a probe, which would look like a kink and give far too small a unit.
        lacks_units = self.c is None and task.guessed is not None and not task.constrained
        return ScaledSteps(steps) if lacks_units and isinstance(steps, FittedSteps) else steps

    def _probes(self, task: Task) -> Probes:
        return Probes(self.estimator, self.measurements, task)

    def _schedule(self, task: Task) -> Schedule:
        return Schedule(self.a, self.c, self.A, self.alpha, self.gamma)
