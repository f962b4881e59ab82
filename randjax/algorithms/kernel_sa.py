"""Granichin's randomised stochastic approximation with smoothing kernels."""

from typing import ClassVar

import equinox as eqx
from jaxtyping import Array, Float

from randjax.algorithms.shared.approximation.calibration import first_radius
from randjax.algorithms.shared.approximation.loop import StochasticApproximation
from randjax.algorithms.shared.approximation.probes import Probes
from randjax.algorithms.shared.approximation.state import ApproximationState
from randjax.algorithms.shared.approximation.steps import Schedule
from randjax.checks.fields import Number, number, option
from randjax.core.task import Task
from randjax.gradients import Kernel, Law, build_kernels
from randjax.gradients.laws import as_law


class KernelState(ApproximationState):
    """The shared state, with the gains also in Granichin's form."""

    @property
    def alpha(self) -> Float[Array, " d"]:
        """The α of each coordinate, given or fitted."""
        return self.a / self.c

    @property
    def beta(self) -> Float[Array, " d"]:
        """The β of each coordinate, given or fitted."""
        return self.c


class KernelSA(StochasticApproximation):
    """Randomised gradient steps that reach the best possible rate for a smooth objective.

    Step n draws Δ, and with h = β·n^(−1/(2γ)) and a = α·n^(−1+1/(2γ)) moves to

        x ← P(x − a·K(Δ)·(y(x + hΔ) − y(x − hΔ))/2),

    or to P(x − a·K(Δ)·y(x + hΔ)) with one measurement. If f is μ-strongly convex and
    αβ > (γ − 1)/(2μγ), the mean squared error is O(n^(−(γ−1)/γ)), under any bounded noise that
    does not depend on Δ. `randjax.theory.granichin_gains` gives the best α and β. Without `alpha`
    the gains are fitted as in `SPSA`; read them back as `state.method.alpha`, `.beta` and `.A`.

    Args:
        smoothness: The objective's Hölder smoothness γ ≥ 2.
        alpha: α: a number, or one for each coordinate. By default it is fitted.
        beta: β, likewise. By default it is fitted with α, or makes probes of about `scale / 10`.
        A: Damps the first steps: a is multiplied by n/(n + A). By default 0, as in the paper, or a
            tenth of the steps if α is fitted.
        measurements: Evaluations a step, 2 or 1.
        kernel: "product" (the paper's) or "radial". By default "radial" above γ = 3, where the
            product's variance grows exponentially with the dimension.
        law: The law of the perturbation: "uniform" (on [−½, ½]), "arcsine", "signs" or a
            `randjax.gradients.Law`.
        project, average, burn_in, common_noise, optimizer: As for `SPSA`.

    Reference:
        Granichin (2003), "Optimal convergence rate of randomized stochastic approximation
        algorithms under arbitrary noise".
    """

    smoothness: float = option(2)
    alpha: Number | None = number(None, above=0, per_coordinate=True)
    beta: Number | None = number(None, above=0, per_coordinate=True)
    A: Number | None = number(None, at_least=0)
    measurements: int = option(2, choices=(1, 2), at_least=1)
    kernel: str | None = option(None, choices=("product", "radial"))
    law: Law = eqx.field(default="uniform", converter=as_law, static=True, kw_only=True)

    revision: ClassVar[int] = 2
    _state_type: ClassVar[type[ApproximationState]] = KernelState

    def __check_init__(self) -> None:
        self._check_options("alpha", self.alpha, self.measurements)
        build_kernels(smoothness=self.smoothness, law=self.law)

    def _probes(self, task: Task) -> Probes:
        kernel = Kernel(smoothness=self.smoothness, law=self.law, form=self.kernel)
        return Probes(kernel, self.measurements, task)

    def _schedule(self, task: Task) -> Schedule:
        """The radius is h. The paper's step is not divided by h, so the gain is a·h = αβ/n."""
        exponent = 1 / (2 * self.smoothness)
        if self.alpha is None:
            return Schedule(a=None, c=self.beta, A=self.A, alpha=1.0, gamma=exponent)
        default_beta = first_radius(self._probes(task).design) * task.scale
        beta = default_beta if self.beta is None else self.beta
        offset = 0.0 if self.A is None else self.A
        return Schedule(a=self.alpha * beta, c=beta, A=offset, alpha=1.0, gamma=exponent)
