"""The model: a Gaussian process with a polynomial `kernel`, in the region's own coordinates z.

The linear and quadratic parts of the kernel give the gradient and the Hessian. Every other part has
a variance of its own, and each fit moves those variances one step of MacKay's (1992) iteration up
the likelihood. So one factorisation covers too few points, interpolation and regression, and the
posterior variance says where to sample next.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from randjax.algorithms.trust_region import warping
from randjax.algorithms.trust_region.kernel import LINEAR, Kernel, Variances

_JITTER = 4.0
# The random vectors that stand in for the kernel's inverse, which would cost six factorisations.
DRAWS = 7
# A variance moves by at most this factor a fit, and less if the data say little about it.
_LARGEST_UPDATE, _PRIOR_WEIGHT = 4.0, 0.3
# A value may miss the model by at most about this share of its height, without noise and with it.
_EXACT_RELATIVE_ERROR, _NOISY_RELATIVE_ERROR = 0.03, 0.3

# For each of the `Variances`: its first and least value, its greatest without noise and with it,
# and the power of the region's growth by which it is expected to change. Noise could hide for good
# that coordinates act together, once the model had come to believe that they do not.
_RULES = {
    "own": (1.0, 1e-2, 1e4, 10.0, 0),
    "cubic": (6e-3, 1e-9, 3.0, 3.0, 1),
    "quartic": (1e-4, 1e-16, 10.0, 10.0, 2),
    "own_higher": (1e-2, 1e-9, 30.0, 0.3, 1),
    "bent": (1e-2, 1e-9, 30.0, 0.3, 1),
    "tilt": (1.0, 1e-4, 1e3, 1e3, 0),
    "far": (1e-4, 1e-18, 10.0, 10.0, 3),
    "relative": (1e-5, 1e-9, 1e4, 1e4, 0),
    "additive": (1e-2, 1e-12, 1e4, 1e4, 0),
}
_FIRST, _LEAST, _MOST, _MOST_UNDER_NOISE, _ZOOM = np.array([*map(_RULES.get, Variances._fields)]).T


def first_variances(dtype: jnp.dtype) -> Float[Array, " 9"]:
    """The `Variances` to start from, as a vector."""
    return jnp.array(_FIRST, dtype)


def zoomed(variances: Float[Array, " 9"], growth: Float[Array, ""]) -> Float[Array, " 9"]:
    """The variances for a region that has grown, in which higher orders count for more."""
    return variances * growth ** jnp.array(_ZOOM, variances.dtype)


class Sample(NamedTuple):
    """The points to fit. Rows that are not `known` are zero.

    Attributes:
        weight: Each point's replications, as a share of those that a point now gets.
    """

    z: Float[Array, "n d"]
    y: Float[Array, " n"]
    weight: Float[Array, " n"]
    known: Bool[Array, " n"]


class Model(NamedTuple):
    """The posterior about z = 0.

    Attributes:
        noise: The standard deviation of a new value there.
        roughness: That of the terms beyond the quadratic, at |z| = 1.
        z, weights: The posterior mean is a weighted sum of the kernel at these points.
        factor: The Cholesky factor of the kernel's matrix.
        amplitude: The variance that multiplies the kernel.
        warped: It is a model of the logarithms of the heights above a `floor`.
    """

    height: Float[Array, ""]
    gradient: Float[Array, " d"]
    hessian: Float[Array, "d d"]
    noise: Float[Array, ""]
    roughness: Float[Array, ""]
    z: Float[Array, "n d"]
    weights: Float[Array, " n"]
    factor: Float[Array, "n n"]
    amplitude: Float[Array, ""]
    kernel: Kernel
    warped: Bool[Array, ""]

    def change(self, step: Float[Array, " d"]) -> Float[Array, ""]:
        """How far the value at `step` lies above that at the centre."""
        return self.weights @ self.kernel.between(self.z, step[None])[:, 0]

    def higher_gradient(self, step: Float[Array, " d"]) -> Float[Array, " d"]:
        """The gradient at `step` of the terms beyond the quadratic."""
        return jax.grad(lambda at: self.weights @ self.kernel.higher(self.z, at[None])[:, 0])(step)

    def deviation(self, steps: Float[Array, "k d"]) -> Float[Array, " k"]:
        """The posterior standard deviation of each step's `change`."""
        whitened = solve_triangular(self.factor, self.kernel.between(steps, self.z).T, lower=True)
        prior, explained = self.kernel.along(steps), jnp.sum(whitened**2, axis=0)
        return jnp.sqrt(self.amplitude * jnp.maximum(prior - explained, 0))


def fit(
    sample: Sample,
    kernel: Kernel,
    stochastic: Bool[Array, ""],
    shared: Bool[Array, ""],
    normals: Float[Array, "n k"],
) -> tuple[Model, Float[Array, " 9"]]:
    """The model, and better variances for the next fit. It needs `DRAWS` normal columns."""
    z, y, weight, known = sample
    info, ones, lowest = jnp.finfo(y.dtype), known.astype(y.dtype), jnp.min(y)
    variances, sizes, parts = kernel.variances, Variances(*kernel.variances), kernel.parts(z, z)
    # Means over nested sets of streams covary as the larger set's mean does with itself.
    stale = jnp.where(known & shared, 1 / weight - 1, 0)
    tilt = (1 + z @ z.T) * jnp.minimum(stale[:, None], stale[None])
    independent = jnp.stack(
        [
            jnp.sum(z**2, axis=1) ** 5,
            ones * (y - lowest) ** 2 / weight,
            jnp.where(stochastic | shared, ones / weight, 0),
        ]
    )
    gram = LINEAR * jnp.outer(ones, ones) + kernel.total((*parts, tilt))
    nugget = variances[-3:] @ independent + (1 - ones)
    gram += jnp.eye(len(y), dtype=y.dtype) * (
        nugget[None] + _JITTER * float(info.eps) ** 0.9 * gram
    )
    # It is symmetric, and its transpose already has LAPACK's layout.
    factor = jax.lax.linalg.cholesky(gram.T, symmetrize_input=False)
    offered, costs = warping.scales(y, known, stochastic)
    whitened = solve_triangular(factor, offered, lower=True)
    amplitudes = jnp.sum(whitened**2, axis=0) / jnp.maximum(jnp.sum(ones), 1)
    amplitudes += float(info.tiny) ** 0.5
    likeliest = jnp.argmin(costs + jnp.sum(ones) / 2 * jnp.log(amplitudes))
    whitened, amplitude = whitened[:, likeliest], amplitudes[likeliest]

    # A variance is right when its part of the weights is as large as for values that the model
    # draws itself. Their mean is Hutchinson's estimate of the trace in MacKay's formula.
    columns = jnp.column_stack([whitened, normals * jnp.sqrt(amplitude)])
    columns = solve_triangular(factor, columns, trans=1, lower=True)
    weights = columns[:, 0]
    correlated = (jnp.vstack([*parts[1:], tilt]) @ columns).reshape(-1, *columns.shape)
    correlated = jnp.einsum("pnk,nk->pk", correlated, columns)
    shares = variances[:, None] * abs(jnp.vstack([correlated, independent @ columns**2]))
    seen, expected = shares[:, 0] / amplitude, jnp.mean(shares[:, 1:], axis=1) / amplitude
    update = (seen + _PRIOR_WEIGHT) / (expected + _PRIOR_WEIGHT)
    update = jnp.where(jnp.isfinite(update), update, _LARGEST_UPDATE)
    better = variances * jnp.clip(update, 1 / _LARGEST_UPDATE, _LARGEST_UPDATE)
    # The likelihood favours errors that follow the values, which would explain any of them away.
    relative = jnp.where(stochastic, _NOISY_RELATIVE_ERROR**2, _EXACT_RELATIVE_ERROR**2) / amplitude
    most = jnp.where(stochastic | shared, _MOST_UNDER_NOISE.astype(y.dtype), _MOST.astype(y.dtype))
    most = most.at[Variances._fields.index("relative")].min(relative)
    better = jnp.maximum(jnp.fmin(better, most), jnp.array(_LEAST, y.dtype))

    height = LINEAR * weights @ ones
    beyond = sizes.cubic + sizes.quartic + sizes.far + (sizes.own_higher + sizes.bent) / z.shape[1]
    model = Model(
        height=height,
        gradient=LINEAR * weights @ z,
        hessian=kernel.hessian(z, weights),
        noise=jnp.sqrt(amplitude * (sizes.additive + sizes.relative * (height - lowest) ** 2)),
        roughness=jnp.sqrt(amplitude * beyond),
        z=z,
        weights=weights,
        factor=factor,
        amplitude=amplitude,
        kernel=kernel,
        warped=likeliest > 0,
    )
    return model, better
