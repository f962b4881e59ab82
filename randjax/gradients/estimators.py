"""The estimators that draw every entry of a perturbation, and estimators by name."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from randjax import registry, sampling
from randjax.checks.fields import option, whole_number
from randjax.gradients import moments
from randjax.gradients.interface import (
    Design,
    Estimator,
    Index,
    Leaves,
    Shapes,
    dimension,
    working_dtype,
)
from randjax.gradients.kernels import Series, build_kernels
from randjax.gradients.laws import Law, as_law

# About the size of a standard normal draw. Near a bound, the few longer probes are shortened.
_NORMAL_EXTENT = 2.0


class SPSA(Estimator):
    """Δ has independent entries ±1, and K = Δ (Spall's simultaneous perturbation)."""

    def draw_leaves(self, key: PRNGKeyArray, shapes: Shapes, index: Index) -> tuple[Leaves, Leaves]:
        signs = _independent(sampling.rademacher, key, shapes)
        return signs, signs


class Gaussian(Estimator):
    """Δ is standard normal, and K = Δ. Its mean is the gradient of f smoothed by a Gaussian."""

    def draw_leaves(self, key: PRNGKeyArray, shapes: Shapes, index: Index) -> tuple[Leaves, Leaves]:
        normals = _independent(sampling.normal, key, shapes)
        return normals, normals

    def design(self, dim: int) -> Design:
        return Design(pairs=1, moved=dim, extent=_NORMAL_EXTENT, inflation=1 + 2 / dim)


class Sphere(Estimator):
    """Δ is uniform on the sphere of radius √d, so its entries have variance 1, and K = Δ."""

    def draw_leaves(self, key: PRNGKeyArray, shapes: Shapes, index: Index) -> tuple[Leaves, Leaves]:
        point = _on_sphere(key, shapes)
        return point, point

    def design(self, dim: int) -> Design:
        return Design(pairs=1, moved=dim, extent=min(math.sqrt(dim), _NORMAL_EXTENT))


class Coordinate(Estimator):
    """Δ is one axis e_i, and K = d·e_i. The mean over all d axes is a finite difference.

    `draw` takes axis `index` modulo d, counting through the leaves in row-major order, or a
    random axis if there is no index.
    """

    def draw_leaves(self, key: PRNGKeyArray, shapes: Shapes, index: Index) -> tuple[Leaves, Leaves]:
        dim = dimension(shapes)
        axis = _random_axis(key, shapes) if index is None else _numbered_axis(index, shapes)
        return axis, [float(dim) * leaf for leaf in axis]

    def design(self, dim: int) -> Design:
        return Design(pairs=dim, moved=1)


class KernelMoments(NamedTuple):
    """`second` is K̂ = E‖K‖², which scales the variance; `bias` is K̄ = E[‖Δ‖^γ·‖K‖]."""

    second: float
    bias: float


class Kernel(Estimator):
    """Granichin's estimator, whose bias is O(r^(γ−1)) for an objective of smoothness γ.

    With the polynomials K0 and K1 of `build_kernels`, the two forms are:

    - "product": Δ has independent entries, and K_i = K0(Δ_i)·Π_{j≠i} K1(Δ_j). Above γ = 3 its
      variance grows exponentially with d.
    - "radial": Δ = u√d·ζ and K = K0(u)√d·ζ, for one draw u and ζ uniform on the unit sphere.

    Args:
        smoothness: γ ≥ 2. It fixes the polynomials' degree, so each value compiles anew.
        law: "uniform" (on [−½, ½]), "arcsine", "signs" or a `Law`.
        form: By default "product" up to γ = 3 and "radial" above.
    """

    smoothness: float = option(2)
    law: Law = eqx.field(default="uniform", converter=as_law, static=True, kw_only=True)
    form: str | None = option(None, choices=("product", "radial"))

    def __check_init__(self) -> None:
        build_kernels(smoothness=self.smoothness, law=self.law)

    @property
    def is_radial(self) -> bool:
        """Whether the form, given or default, is the radial one."""
        return self.smoothness > 3 if self.form is None else self.form == "radial"

    def moments(self, dim: int) -> KernelMoments:
        """Return (K̂, K̄) in `dim` dimensions, as Python floats.

        The product form's K̄ is a seeded Monte Carlo mean, good to about 1%, when `dim` > 1.
        """
        dim = whole_number("dim", dim, at_least=1)
        settings = self.law, self.smoothness, dim
        if self.is_radial or dim == 1:
            return KernelMoments(*moments.radial_moments(*settings))
        return KernelMoments(
            moments.product_second_moment(*settings), moments.product_bias_moment(*settings)
        )

    def draw_leaves(self, key: PRNGKeyArray, shapes: Shapes, index: Index) -> tuple[Leaves, Leaves]:
        k0, k1 = build_kernels(smoothness=self.smoothness, law=self.law)
        if self.is_radial:
            length_key, direction_key = sampling.split(key)
            u = self.law.sample(length_key, (), working_dtype(*shapes))
            point = _on_sphere(direction_key, shapes)
            return _scaled(u, point), _scaled(k0(u), point)
        entries = _independent(self.law.sample, key, shapes)
        if len(k1.coefficients) == 1:  # K1 = 1
            return entries, [k0(leaf) for leaf in entries]
        dim = dimension(shapes)
        if math.isinf(moments.product_second_moment(self.law, self.smoothness, dim)):
            raise ValueError(
                f"The product kernel's variance overflows in {dim} dimensions at "
                f"smoothness {self.smoothness}. Use the radial form."
            )
        return entries, _product_weight(k0, k1, entries)

    def design(self, dim: int) -> Design:
        k0, _ = build_kernels(smoothness=self.smoothness, law=self.law)
        u, mass = self.law.quadrature(moments.NODES)
        variance, extent = float(mass @ u**2), self.law.extent
        along = float(mass @ (u * k0(u)) ** 2)
        if self.is_radial:
            extent *= min(math.sqrt(dim), _NORMAL_EXTENT)
            inflation = max(along, variance * float(mass @ k0(u) ** 2))
        else:
            across = variance * moments.product_second_moment(self.law, self.smoothness, dim) / dim
            inflation = across + (along - 1) / dim
        return Design(1, dim, extent, variance, min(inflation, float(np.finfo(np.float32).max)))


def as_estimator(estimator: Estimator | str) -> Estimator:
    """Return the estimator itself, or the estimator of that name with its defaults."""
    if isinstance(estimator, Estimator):
        return estimator
    if not isinstance(estimator, str):
        raise TypeError(
            "estimator must be a name or an instance such as randjax.gradients.SPSA(), "
            f"got {estimator!r}."
        )
    return registry.build("estimator", estimator)


def _independent(sample: Callable[..., Array], key: PRNGKeyArray, shapes: Shapes) -> Leaves:
    keys = [key] if len(shapes) == 1 else sampling.split(key, len(shapes))
    return [sample(keys[i], leaf.shape, leaf.dtype) for i, leaf in enumerate(shapes)]


def _scaled(factor: Float[Array, ""], leaves: Leaves) -> Leaves:
    return [factor.astype(leaf.dtype) * leaf for leaf in leaves]


def _on_sphere(key: PRNGKeyArray, shapes: Shapes) -> Leaves:
    normals = _independent(sampling.normal, key, shapes)
    dtype = working_dtype(*shapes)
    mean_square = sum(jnp.sum(leaf**2, dtype=dtype) for leaf in normals) / float(dimension(shapes))
    return _scaled(jax.lax.rsqrt(jnp.maximum(mean_square, jnp.finfo(dtype).tiny)), normals)


def _product_weight(k0: Series, k1: Series, entries: Leaves) -> Leaves:
    """K0(Δ_i)·Π_{j≠i} K1(Δ_j), by dividing the whole product; a zero factor is set aside."""
    dtype = working_dtype(*entries)
    factors = [k1(leaf) for leaf in entries]
    divisors = [jnp.where(factor == 0, 1, factor) for factor in factors]
    zeros = sum(jnp.sum(factor == 0, dtype=jnp.int32) for factor in factors)
    product = functools.reduce(jnp.multiply, [jnp.prod(d, dtype=dtype) for d in divisors])
    return [
        jnp.where(
            zeros == (factor == 0).astype(jnp.int32),
            k0(leaf) * product.astype(leaf.dtype) / divisor,
            0,
        )
        for leaf, factor, divisor in zip(entries, factors, divisors, strict=True)
    ]


def _one_hot(leaf: jax.ShapeDtypeStruct, chosen: Array, position: Sequence[Array]) -> Array:
    hit = jnp.broadcast_to(chosen, leaf.shape)
    for axis, at in enumerate(position):
        hit &= jax.lax.broadcasted_iota(at.dtype, leaf.shape, axis) == at
    return hit.astype(leaf.dtype)


def _numbered_axis(index: Int[ArrayLike, ""], shapes: Shapes) -> Leaves:
    dim = dimension(shapes)
    if dim >= 2**31:
        raise ValueError(f"index cannot number {dim} axes. Leave it out to draw a random axis.")
    axis = (jnp.asarray(index) % dim).astype(jnp.int32)
    starts = itertools.accumulate((leaf.size for leaf in shapes), initial=0)
    return [
        _one_hot(
            leaf,
            (start <= axis) & (axis < start + leaf.size),
            jnp.unravel_index(axis - start, leaf.shape),
        )
        for leaf, start in zip(shapes, starts, strict=False)
    ]


def _random_axis(key: PRNGKeyArray, shapes: Shapes) -> Leaves:
    """Pick a leaf, then a place on each of its axes, so that no integer has to hold d."""
    leaf_key, position_key = sampling.split(key)
    log_sizes = [math.log(leaf.size) if leaf.size else -math.inf for leaf in shapes]
    chosen = jax.random.categorical(leaf_key, jnp.array(log_sizes))
    positions = [
        jax.random.randint(position_key, (leaf.ndim,), 0, jnp.array(leaf.shape, int))
        for leaf in shapes
    ]
    return [_one_hot(leaf, chosen == i, list(positions[i])) for i, leaf in enumerate(shapes)]
