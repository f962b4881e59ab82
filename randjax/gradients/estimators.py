"""Estimators: joint laws of a perturbation Δ and a weight K(Δ) with E[K·Δᵀ] = I."""

import abc
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from randjax import sampling
from randjax.core.fields import check_fields, option, whole_number
from randjax.core.names import unknown_name
from randjax.gradients import moments
from randjax.gradients.kernels import Series, build_kernels
from randjax.gradients.laws import Law, as_law

Leaves: TypeAlias = list[Float[Array, "..."]]
Shapes: TypeAlias = Sequence[jax.ShapeDtypeStruct]
Index: TypeAlias = Int[ArrayLike, ""] | None


class Estimator(eqx.Module):
    """How to draw a perturbation Δ and its weight K, with E[K] = 0 and E[K·Δᵀ] = I.

    Then K·(f(x + rΔ) − f(x − rΔ))/(2r) and K·f(x + rΔ)/r both estimate the gradient of f.
    An estimator evaluates nothing and holds no arrays. A subclass writes `draw_leaves`.
    """

    def __check_init__(self) -> None:
        check_fields(self)

    def draw(self, key: PRNGKeyArray, like: PyTree, index: Index = None) -> tuple[PyTree, PyTree]:
        """Return (Δ, K), each with the structure and shapes of `like`.

        Args:
            key: The same key gives the same draw, so a direction need not be stored.
            like: A vector or a pytree, of arrays or `jax.ShapeDtypeStruct`s. Draws have the
                dtype of each leaf, but at least float32.
            index: The axis, for `Coordinate`. The other estimators ignore it.
        """
        leaves, structure = jax.tree.flatten(like)
        shapes = [jax.ShapeDtypeStruct(leaf.shape, working_dtype(leaf)) for leaf in leaves]
        perturbation, weight = self.draw_leaves(key, shapes, index)
        return jax.tree.unflatten(structure, perturbation), jax.tree.unflatten(structure, weight)

    @abc.abstractmethod
    def draw_leaves(self, key: PRNGKeyArray, shapes: Shapes, index: Index) -> tuple[Leaves, Leaves]:
        """Return Δ and K as lists of arrays with the given shapes and dtypes."""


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


class Sphere(Estimator):
    """Δ is uniform on the sphere of radius √d, so its entries have variance 1, and K = Δ."""

    def draw_leaves(self, key: PRNGKeyArray, shapes: Shapes, index: Index) -> tuple[Leaves, Leaves]:
        point = _on_sphere(key, shapes)
        return point, point


class Coordinate(Estimator):
    """Δ is one axis e_i, and K = d·e_i. The mean over all d axes is a finite difference.

    `draw` takes axis `index` modulo d, counting through the leaves in row-major order, or a
    random axis if there is no index.
    """

    def draw_leaves(self, key: PRNGKeyArray, shapes: Shapes, index: Index) -> tuple[Leaves, Leaves]:
        dim = dimension(shapes)
        axis = _random_axis(key, shapes) if index is None else _numbered_axis(index, shapes)
        return axis, [float(dim) * leaf for leaf in axis]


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


_ESTIMATORS: dict[str, Callable[[], Estimator]] = {
    "spsa": SPSA,
    "gaussian": Gaussian,
    "sphere": Sphere,
    "coordinate": Coordinate,
    "kernel": Kernel,
}


def as_estimator(estimator: Estimator | str) -> Estimator:
    """Return the estimator itself, or the estimator of that name with its defaults."""
    if isinstance(estimator, Estimator):
        return estimator
    if not isinstance(estimator, str):
        raise TypeError(
            "estimator must be a name or an instance such as randjax.gradients.SPSA(), "
            f"got {estimator!r}."
        )
    if estimator not in _ESTIMATORS:
        raise ValueError(unknown_name("estimator", estimator, _ESTIMATORS))
    return _ESTIMATORS[estimator]()


def dimension(leaves: Sequence[Any]) -> int:
    """The number of entries, as a Python int, which cannot overflow."""
    return sum(math.prod(leaf.shape) for leaf in leaves)


def working_dtype(*leaves: Any) -> np.dtype:
    """The widest dtype of the leaves that JAX allows, and at least float32."""
    is_double = any(leaf.dtype == np.float64 for leaf in leaves)
    return jax.dtypes.canonicalize_dtype(np.float64 if is_double else np.float32)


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
