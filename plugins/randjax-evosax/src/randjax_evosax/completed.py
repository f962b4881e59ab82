"""Strategies with state that evosax leaves for its caller to fill, or keeps and does not use."""

from typing import Any

import evosax.algorithms
import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, PRNGKeyArray


class GuidedES(evosax.algorithms.GuidedES):
    """Guided by its own latest steps, because a black box offers no surrogate gradient."""

    def _ask(self, key: PRNGKeyArray, state: Any, params: Any) -> tuple[Array, Any]:
        # evosax would read a missing or zero guide as a coordinate axis, so it becomes random.
        fill_key, key = jax.random.split(key)
        guides = jnp.column_stack([state.grad_subspace, state.grad])
        known = jnp.any(jnp.abs(guides) > 0, axis=0)
        guides = jnp.where(known, guides, jax.random.normal(fill_key, guides.shape, guides.dtype))
        state = state.replace(grad_subspace=guides[:, :-1], grad=guides[:, -1])
        return super()._ask(key, state, params)

    def _tell(self, key: Array, population: Array, fitness: Array, state: Any, params: Any) -> Any:
        new = super()._tell(key, population, fitness, state, params)
        return new.replace(grad=state.mean - new.mean)


class _VarianceScaling(evosax.algorithms.iAMaLGaM_Full):
    """Applies the multiplier that evosax adapts but never samples with (Bosman et al. 2013)."""

    def _ask(self, key: PRNGKeyArray, state: Any, params: Any) -> tuple[Array, Any]:
        # The constructor counts the shifted points before `elite_ratio` can be set.
        size, elites = self.population_size, self.num_elites
        self.ams_population_size = min(int(elites / max(size - elites, 1) / 2 * (size - 1)), size)
        population, _ = super()._ask(key, state.replace(C=state.c_mult * state.C), params)
        return population, state

    def standard_deviation_ratio(
        self, better: Array, elites: Array, C: Array, mean: Array
    ) -> Array:
        """How many of `C`'s standard deviations the improvements lie from the mean."""
        shift = jnp.mean(elites, axis=0, where=better[:, None]) - mean
        if C.ndim == 1:
            return jnp.max(jnp.abs(shift) / jnp.sqrt(C))
        return jnp.max(jnp.abs(solve_triangular(jnp.linalg.cholesky(C), shift, lower=True)))

    def adaptive_variance_scaling(
        self, better: Array, sdr: Array, c_mult: Array, *rest: Any
    ) -> Any:
        return super().adaptive_variance_scaling(better, sdr / jnp.sqrt(c_mult), c_mult, *rest)


class iAMaLGaM_Full(_VarianceScaling):
    """With a full covariance matrix."""


class iAMaLGaM_Univariate(_VarianceScaling, evosax.algorithms.iAMaLGaM_Univariate):
    """With a diagonal one."""
