"""Bounded probability laws for the entries of a perturbation."""

import abc
import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray

from randjax import sampling
from randjax.checks.names import unknown_name

Quadrature: TypeAlias = tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]

_gauss_legendre = functools.cache(np.polynomial.legendre.leggauss)


class Law(abc.ABC):
    """A law of bounded support on the real line. Subclasses must be hashable."""

    @abc.abstractmethod
    def sample(
        self, key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike
    ) -> Float[Array, "..."]:
        """Draw independent values."""

    @abc.abstractmethod
    def quadrature(self, size: int) -> Quadrature:
        """Distinct nodes and positive weights that average any polynomial of degree < 2·size.

        A discrete law returns its own points and probabilities, whatever `size` is.
        """

    @property
    def extent(self) -> float:
        """The largest magnitude of a draw. By default, that of a fine quadrature's nodes."""
        return float(np.abs(self.quadrature(256)[0]).max())


@dataclasses.dataclass(frozen=True, kw_only=True)
class _IntervalLaw(Law):
    half_width: float = 0.5

    def __post_init__(self) -> None:
        if not 0 < self.half_width < math.inf:
            raise ValueError(f"half_width must be positive and finite, got {self.half_width!r}.")
        object.__setattr__(self, "half_width", float(self.half_width))

    @property
    def extent(self) -> float:
        return self.half_width


class Uniform(_IntervalLaw):
    """The uniform law on [−half_width, half_width]; by default on [−½, ½]."""

    def sample(
        self, key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike
    ) -> Float[Array, "..."]:
        return self.half_width * (2 * sampling.uniform(key, shape, dtype) - 1)

    def quadrature(self, size: int) -> Quadrature:
        nodes, weights = _gauss_legendre(size)
        return self.half_width * nodes, weights / 2


class Arcsine(_IntervalLaw):
    """The law of density 1/(π√(half_width² − u²)); by default on [−½, ½]."""

    def sample(
        self, key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike
    ) -> Float[Array, "..."]:
        return self.half_width * jnp.cos(math.pi * sampling.uniform(key, shape, dtype))

    def quadrature(self, size: int) -> Quadrature:
        nodes, weights = np.polynomial.chebyshev.chebgauss(size)
        return self.half_width * nodes, weights / math.pi


@dataclasses.dataclass(frozen=True)
class Signs(Law):
    """−1 or +1, equally likely. Its two points allow a smoothness of at most 3."""

    def sample(
        self, key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike
    ) -> Float[Array, "..."]:
        return sampling.rademacher(key, shape, dtype)

    def quadrature(self, size: int) -> Quadrature:
        return np.array([-1.0, 1.0]), np.array([0.5, 0.5])


@dataclasses.dataclass(frozen=True)
class Discrete(Law):
    """A law on the given points, which need not be symmetric.

    Args:
        points: The values. Repeated ones are merged.
        probabilities: One for each point, summing to 1. By default they are equal.
    """

    points: Sequence[float]
    probabilities: Sequence[float] | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        points = np.asarray(self.points, float)
        if points.ndim != 1 or not points.size or not np.isfinite(points).all():
            raise ValueError(f"points must be a list of finite numbers, got {self.points!r}.")
        mass = np.full(points.size, 1 / points.size)
        if self.probabilities is not None:
            mass = np.asarray(self.probabilities, float)
        if mass.shape != points.shape or (mass < 0).any() or not abs(mass.sum() - 1) < 1e-6:
            raise ValueError(
                f"probabilities must be {points.size} non-negative numbers that sum to 1, "
                f"got {self.probabilities!r}."
            )
        support, position = np.unique(points[mass > 0], return_inverse=True)
        merged = np.bincount(position, mass[mass > 0]) / mass.sum()
        object.__setattr__(self, "points", tuple(support.tolist()))
        object.__setattr__(self, "probabilities", tuple(merged.tolist()))

    def sample(
        self, key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike
    ) -> Float[Array, "..."]:
        points, mass = self.quadrature(0)
        edges = jnp.asarray(np.cumsum(mass)[:-1], dtype)
        level = sampling.uniform(key, shape, dtype)
        position = jnp.searchsorted(edges, level, side="right", method="scan_unrolled")
        return jnp.asarray(points, dtype)[position]

    def quadrature(self, size: int) -> Quadrature:
        return np.array(self.points), np.array(self.probabilities)


_LAWS: dict[str, Law] = {"uniform": Uniform(), "arcsine": Arcsine(), "signs": Signs()}


def as_law(law: Law | str) -> Law:
    """Return the law itself, or the law of that name."""
    if isinstance(law, Law):
        return law
    if not isinstance(law, str):
        raise TypeError(f"law must be a name or a Law such as Discrete(points), got {law!r}.")
    if law not in _LAWS:
        raise ValueError(unknown_name("law", law, _LAWS))
    return _LAWS[law]
