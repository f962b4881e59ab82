"""The built-in problems.

Each is a formula in z = R·(x − minimizer), with minimum 0 at z = 0. The formulas are rearranged so
that no large terms cancel there: a regret of 1e-10 is still accurate in float32.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from randjax import sampling
from randjax.problems.instance import Instance
from randjax.problems.problem import Problem, Run
from randjax.problems.rotation import Rotation

_Formula = Callable[[Float[Array, " d"]], Float[Array, ""]]

# The start and the minimizer are drawn from this central share of each side of the box.
_INNER_SHARE = 0.8


def _sphere(z: Float[Array, " d"]) -> Float[Array, ""]:
    """Σ z²: smooth, convex and perfectly conditioned."""
    return jnp.sum(z**2)


def _ellipsoid(z: Float[Array, " d"]) -> Float[Array, ""]:
    """Σ 10^(6(i−1)/(d−1))·z², rotated: convex, with condition number 1e6."""
    return jnp.sum(jnp.asarray(np.logspace(0, 6, z.size), z.dtype) * z**2)


def _rosenbrock(z: Float[Array, " d"]) -> Float[Array, ""]:
    """Σ 100(y[i+1] − y[i]²)² + (1 − y[i])² with y = z + 1: a narrow curved valley."""
    if z.size == 1:
        return _sphere(z)
    head, tail = z[:-1], z[1:]
    return jnp.sum(100 * (tail - head * (head + 2)) ** 2 + head**2)


def _rastrigin(z: Float[Array, " d"]) -> Float[Array, ""]:
    """Σ z² + 10(1 − cos 2πz), rotated: a bowl under a grid of local minima."""
    return jnp.sum(z**2 + 20 * jnp.sin(jnp.pi * z) ** 2)


def _ackley(z: Float[Array, " d"]) -> Float[Array, ""]:
    """20 + e − 20·exp(−0.2·√mean z²) − exp(mean cos 2πz), rotated: a funnel in a rough plain."""
    funnel = jnp.expm1(-0.2 * jnp.sqrt(jnp.mean(z**2)))
    ripples = jnp.expm1(-2 * jnp.mean(jnp.sin(jnp.pi * z) ** 2))
    return -20 * funnel - jnp.e * ripples


def _griewank(z: Float[Array, " d"]) -> Float[Array, ""]:
    """1 + Σ z²/4000 − Π cos(z/√i), rotated: a wide bowl with fine ripples."""
    angles = z / jnp.sqrt(jnp.arange(1, z.size + 1, dtype=z.dtype))
    drops = 2 * jnp.sin(angles / 2) ** 2
    # Where all cosines are positive, logarithms give 1 − Π cos without cancellation.
    near = -jnp.expm1(jnp.sum(jnp.log1p(-jnp.where(drops < 1, drops, 0))))
    ripples = jnp.where(jnp.all(drops < 1), near, 1 - jnp.prod(1 - drops))
    return jnp.sum(z**2) / 4000 + ripples


def _l1_norm(z: Float[Array, " d"]) -> Float[Array, ""]:
    """Σ |z|, rotated: convex, with kinks that no axis follows."""
    return jnp.sum(jnp.abs(z))


class _Placed(eqx.Module):
    """A formula moved to its minimizer and rotated about it."""

    formula: _Formula = eqx.field(static=True)
    minimizer: Float[Array, " d"]
    rotation: Rotation | None

    def __call__(self, x: Float[ArrayLike, " d"]) -> Float[Array, ""]:
        x = jnp.asarray(x)
        if x.shape != self.minimizer.shape:
            raise ValueError(
                f"x must have shape {self.minimizer.shape} for this instance, got {x.shape}. "
                "Use jax.vmap for a batch."
            )
        z = x - self.minimizer.astype(jnp.result_type(x, 0.0))
        return self.formula(z if self.rotation is None else self.rotation(z))


class _BuiltIn(Problem):
    def __init__(self, formula: _Formula, *, half_width: float, rotated: bool) -> None:
        super().__init__(name=formula.__name__.lstrip("_"), bounds=(-half_width, half_width))
        self.__doc__ = formula.__doc__
        self._formula = formula
        self._rotated = rotated

    def build(self, key: PRNGKeyArray, dim: int, run: Run) -> Instance:
        x0, minimizer, rotation = _draw(key, dim, self.bounds[1], self._rotated)
        fn = _Placed(self._formula, minimizer, rotation)
        return Instance(fn, x0, bounds=self.bounds, minimum=0.0, minimizer=minimizer)


def _draw(key: PRNGKeyArray, dim: int, half_width: float, rotated: bool) -> tuple[Any, Any, Any]:
    """An instance's start, minimizer and rotation."""
    points_key, rotation_key = sampling.split(key, 2)
    # Drawn in float32, so that a key means the same instance in either precision.
    unit = sampling.uniform(points_key, (2, dim), jnp.float32)
    x0, minimizer = ((2 * unit - 1) * (_INNER_SHARE * half_width)).astype(float)
    return x0, minimizer, Rotation.draw(rotation_key, dim) if rotated else None


class Family(NamedTuple):
    """Built-in problems with the same box, which one compiled program can choose among."""

    half_width: float
    members: tuple[tuple[_Formula, bool], ...]

    @classmethod
    def of(cls, problem: Problem, others: Iterable[Problem]) -> "tuple[Family, int] | None":
        """The family of a problem among `others`, and its place there, if it is built in."""
        if type(problem) is not _BuiltIn:
            return None
        kin = (p for p in [problem, *others] if type(p) is _BuiltIn and p.bounds == problem.bounds)
        found = {(member._formula, member._rotated) for member in kin}
        members = tuple(sorted(found, key=lambda member: member[0].__name__))
        place = members.index((problem._formula, problem._rotated))
        return cls(float(problem.bounds[1]), members), place

    def instance(self, key: PRNGKeyArray, dim: int, place: Int[Array, ""]) -> Instance:
        """The instance that the problem at `place` makes for this key."""
        needs_rotation = any(rotated for _, rotated in self.members)
        x0, minimizer, rotation = _draw(key, dim, self.half_width, needs_rotation)
        fns = [_Placed(f, minimizer, rotation if rotated else None) for f, rotated in self.members]
        fn, bounds = jax.tree_util.Partial(_chosen, fns, place), (-self.half_width, self.half_width)
        return Instance(fn, x0, bounds=bounds, minimum=0.0, minimizer=minimizer)


def _chosen(fns: list[_Placed], place: Int[Array, ""], x: Float[Array, " d"]) -> Float[Array, ""]:
    # The spare branch keeps a lone formula a branch too, so that it rounds as it does in company.
    return jax.lax.switch(place, [*map(functools.partial, fns), lambda x: x[0]], x)


sphere: Problem = _BuiltIn(_sphere, half_width=5.0, rotated=False)
ellipsoid: Problem = _BuiltIn(_ellipsoid, half_width=5.0, rotated=True)
rosenbrock: Problem = _BuiltIn(_rosenbrock, half_width=5.0, rotated=False)
rastrigin: Problem = _BuiltIn(_rastrigin, half_width=5.12, rotated=True)
ackley: Problem = _BuiltIn(_ackley, half_width=32.768, rotated=True)
griewank: Problem = _BuiltIn(_griewank, half_width=600.0, rotated=True)
l1_norm: Problem = _BuiltIn(_l1_norm, half_width=5.0, rotated=True)
