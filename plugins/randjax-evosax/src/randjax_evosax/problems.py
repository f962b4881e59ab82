"""evosax's 24 BBOB functions, as compiled problems."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from evosax.problems.bbob.bbob_fns import bbob_fns, fn_names_dict
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

import randjax
from randjax.problems import Instance, Run, Suite

__all__ = list(bbob_fns)

_BOUNDS = (-5.0, 5.0)
_INNER_RADIUS = 4.0
# These take only the signs of the drawn optimum, and put it at a fixed distance.
_FIXED_RADIUS = {"linear_slope": 5.0, "schwefel": 4.2096874633 / 2, "lunacek": 1.25}


class _Function(eqx.Module):
    name: str = eqx.field(static=True)
    shift: Float[Array, " d"]
    rotations: Float[Array, "2 d d"]

    def __call__(self, x: Float[ArrayLike, " d"]) -> Float[Array, ""]:
        x = jnp.asarray(x)
        if x.shape != self.shift.shape:
            raise ValueError(f"x must have shape {self.shift.shape}, got {x.shape}.")
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            value, penalty = bbob_fns[self.name](x, self.shift, *self.rotations, x.size)
            # `linear_slope` would score a NaN coordinate as optimal.
            total = jnp.where(jnp.isnan(x).any(), jnp.nan, value + penalty)
            return total.astype(jnp.result_type(x, 0.0))


class _BBOB(randjax.Problem):
    def __init__(self, function: str) -> None:
        super().__init__(name=f"evosax/{function}", bounds=_BOUNDS)
        self.__doc__ = f"BBOB f{list(bbob_fns).index(function) + 1}: {fn_names_dict[function]}."
        self._function = function

    def check_dim(self, dim: int | None = None) -> int:
        dim = super().check_dim(dim)
        if dim < 2:
            raise ValueError(f"Problem {self.name!r} has no dim {dim}; BBOB starts at 2.")
        return dim

    def build(self, key: PRNGKeyArray, dim: int, run: Run) -> Instance:
        points_key, rotations_key = randjax.sampling.split(key, 2)
        # Drawn in float32, so that a key means the same instance in either precision.
        unit = randjax.sampling.uniform(points_key, (2, dim), jnp.float32).astype(float)
        x0, shift = _INNER_RADIUS * (2 * unit - 1)
        if self._function == "rosenbrock":
            shift = 0.75 * shift  # BBOB keeps this optimum within ±3.
        gaussian = randjax.sampling.normal(rotations_key, (2, dim, dim), jnp.float32).astype(float)
        q, r = jnp.linalg.qr(gaussian)
        rotations = q * jnp.sign(jnp.diagonal(r, axis1=1, axis2=2))[:, None, :]
        fn = _Function(self._function, shift, rotations)
        return Instance(fn, x0, bounds=_BOUNDS, minimum=0.0, minimizer=_minimizer(fn))


def _minimizer(fn: _Function) -> Float[Array, " d"]:
    if fn.name in _FIXED_RADIUS:
        return jnp.where(fn.shift > 0, 1.0, -1.0) * _FIXED_RADIUS[fn.name]
    if fn.name in ("rosenbrock_rotated", "griewank_rosenbrock"):
        return 0.5 * fn.rotations[0].sum(axis=0) / max(1, math.sqrt(fn.shift.size) / 8)
    return fn.shift * (3.92 / 4) if fn.name == "gallagher_21_hi" else fn.shift


_PROBLEMS = {name: _BBOB(name) for name in bbob_fns}
bbob = Suite(
    [f"evosax/{name}" for name in bbob_fns], summary="evosax's 24 BBOB functions, compiled."
)


def __getattr__(name: str) -> Any:
    if name not in _PROBLEMS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return _PROBLEMS[name]
