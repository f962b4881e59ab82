"""Kiefer and Wolfowitz's stochastic approximation by finite differences."""

import dataclasses
import math
from typing import ClassVar

from randjax.algorithms.shared.approximation.loop import MOST_PERTURBED, StochasticApproximation
from randjax.algorithms.shared.approximation.probes import Probes
from randjax.algorithms.shared.approximation.steps import Schedule
from randjax.checks.fields import Number, number
from randjax.core.task import Task
from randjax.core.traits import Traits
from randjax.gradients import Coordinate

_MAX_DIM = math.isqrt(MOST_PERTURBED)


class KieferWolfowitz(StochasticApproximation):
    """Gradient steps from central differences along every axis: 2d evaluations a step.

    With c_n = c/n^gamma, step n moves to x ← P(x − a/(n + A)^alpha · g), where

        g_i = (y(x + c_n·e_i) − y(x − c_n·e_i))/(2c_n).

    Nothing is random, so noise that follows the order of the evaluations biases the answer.
    Without `a` the gains are fitted as in `SPSA`, and read back in the same way.

    Args:
        a: The gain: a number, or one for each coordinate. By default it is fitted.
        c: The radius, likewise. By default it is fitted with `a`, or is `scale / 10`.
        A: Damps the first steps. By default 0, or a tenth of the steps if `a` is fitted.
        alpha: The exponent of the gain's decay.
        gamma: The exponent of the radius's decay.
        project, average, burn_in, common_noise, optimizer: As for `SPSA`.

    Reference:
        Kiefer and Wolfowitz (1952), "Stochastic estimation of the maximum of a regression
        function".
    """

    a: Number | None = number(None, above=0, per_coordinate=True)
    c: Number | None = number(None, above=0, per_coordinate=True)
    A: Number | None = number(None, at_least=0)
    alpha: Number = number(1.0, at_least=0)
    gamma: Number = number(0.25, at_least=0)

    revision: ClassVar[int] = 2

    def __check_init__(self) -> None:
        self._check_options("a", self.a, measurements=2)

    @property
    def traits(self) -> Traits:
        return dataclasses.replace(super().traits, randomized=False)

    def check(self, dim: int) -> None:
        super().check(dim)
        if dim > _MAX_DIM:
            raise ValueError(
                f"kiefer_wolfowitz holds 2d probes of d numbers each, too many above {_MAX_DIM} "
                f"dimensions; x0 has {dim}. Use method='spsa', which needs two."
            )

    def _probes(self, task: Task) -> Probes:
        return Probes(Coordinate(), 2, task)

    def _schedule(self, task: Task) -> Schedule:
        offset = 0.0 if self.A is None and self.a is not None else self.A
        return Schedule(self.a, self.c, offset, self.alpha, self.gamma)
