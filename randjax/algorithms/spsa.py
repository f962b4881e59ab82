"""Spall's simultaneous perturbation stochastic approximation."""

from jaxtyping import Array, PRNGKeyArray

from randjax.algorithms.shared.approximation.calibration import Design
from randjax.algorithms.shared.approximation.loop import Schedule, StochasticApproximation
from randjax.core.fields import Number, number, option
from randjax.core.task import Task
from randjax.gradients import estimators


class SPSA(StochasticApproximation):
    """Gradient steps estimated from one pair of probes, whatever the dimension.

    Step n draws Δ with entries ±1, and with c_n = c/n^gamma moves to

        x ← P(x − a/(n + A)^alpha · Δ·(y(x + c_n·Δ) − y(x − c_n·Δ))/(2c_n)).

    With one measurement the estimate is Δ·y(x + c_n·Δ)/c_n. Without `a`, one batch in eight
    measures noise and curvature, to refit the gains and undo steps that went wrong. Read them back
    as `state.method.a`, `.c` and `.A`.

    Args:
        a: The gain: a number, or one for each coordinate. By default it is fitted.
        c: The radius, likewise. By default it is fitted with `a`, or is `scale / 10`.
        A: Damps the first steps. By default a tenth of the steps that the budget allows.
        alpha: The exponent of the gain's decay.
        gamma: The exponent of the radius's decay.
        measurements: Evaluations a step, 2 or 1.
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

    def _schedule(self, task: Task) -> Schedule:
        return Schedule(self.a, self.c, self.A, self.alpha, self.gamma)

    def _design(self, dim: int) -> Design:
        return Design(pairs=1, moved=dim)

    def _draw(self, key: PRNGKeyArray, task: Task) -> tuple[Array, Array]:
        perturbation, weight = estimators.SPSA().draw(key, task.x0)
        return perturbation[None], weight[None]
