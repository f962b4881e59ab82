"""Granichin's randomised stochastic approximation with smoothing kernels."""

import math
from typing import ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from randjax.algorithms.shared.approximation.calibration import Design
from randjax.algorithms.shared.approximation.loop import Schedule, StochasticApproximation
from randjax.algorithms.shared.approximation.state import ApproximationState
from randjax.core.fields import Number, number, option
from randjax.core.task import Task
from randjax.gradients import Kernel, Law, build_kernels, moments
from randjax.gradients.laws import as_law

# The entries of a direction on the sphere are nearly standard normal. Near a bound, the few
# probes that are longer than this are shortened.
_SPHERE_EXTENT = 2.0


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

    _state_type: ClassVar[type[ApproximationState]] = KernelState
    _gain_name: ClassVar[str] = "alpha"

    def __check_init__(self) -> None:
        build_kernels(smoothness=self.smoothness, law=self.law)

    @property
    def _estimator(self) -> Kernel:
        return Kernel(smoothness=self.smoothness, law=self.law, form=self.kernel)

    def _schedule(self, task: Task) -> Schedule:
        gamma = 1 / (2 * self.smoothness)
        if self.alpha is None:
            return Schedule(None, self.beta, self.A, 1.0, gamma)
        # The paper does not divide by the radius, so its gain on the gradient is a·h = αβ/n.
        beta = self._first_radius(task) * task.scale if self.beta is None else self.beta
        return Schedule(self.alpha * beta, beta, 0.0 if self.A is None else self.A, 1.0, gamma)

    def _design(self, dim: int) -> Design:
        k0, _ = build_kernels(smoothness=self.smoothness, law=self.law)
        u, mass = self.law.quadrature(moments.NODES)
        variance, extent = float(mass @ u**2), self.law.extent
        along = float(mass @ (u * k0(u)) ** 2)
        if self._estimator.is_radial:
            extent *= min(math.sqrt(dim), _SPHERE_EXTENT)
            inflation = max(along, variance * float(mass @ k0(u) ** 2))
        else:
            across = variance * moments.product_second_moment(self.law, self.smoothness, dim) / dim
            inflation = across + (along - 1) / dim
        return Design(1, dim, extent, variance, min(inflation, float(np.finfo(np.float32).max)))

    def _draw(self, key: PRNGKeyArray, task: Task) -> tuple[Array, Array]:
        perturbation, weight = self._estimator.draw(key, task.x0)
        return perturbation[None], weight[None]
