"""A problem: a family of instances, one for each key and dimension."""

import dataclasses
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from randjax.checks.fields import is_traced, whole_number
from randjax.core.task import read_task
from randjax.objectives.black_box import BlackBox
from randjax.problems.instance import Instance, check_functions
from randjax.problems.points import (
    as_point,
    draw_start,
    flat_minimizer,
    has_markers,
    read_box,
    size,
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Run:
    """The run that an instance is built for. Compiled problems should depend on the key alone.

    Attributes:
        seed: The run's number, from 0, for suites whose instances are numbered.
        method: The label of the method, for suites that keep a log.
        folder: Where such a log belongs, or `None` if nothing is to be written.
    """

    seed: int = 0
    method: str | None = None
    folder: Path | None = None


class Problem:
    """A function to minimise, with what `compare` needs to run and score it.

    Args:
        fn: A JAX function of `x`, noisy if it takes `key` or `evaluation`; or a `BlackBox`.
        name: Its label in results. Default: the function's name.
        x0: The start: any pytree, or a function `(key, dim)` that draws one. Default: a vector
            drawn uniformly within `bounds`; where they are open, normally with spread `scale`.
        bounds, constraints, scale: As for `minimize`.
        dim: The dimension, or a list of those that exist. Default: what `x0`, `bounds`, `scale`
            or `minimizer` imply, else any.
        minimum: The optimum's value, if known, or a function of the dimension that gives it.
        minimizer: The optimum's position, if known: like `x0`, one number for all coordinates,
            or a function of the dimension that gives either.
        noise_free: `fn` without its noise, used only for scoring.

    Attributes:
        dims: The dimensions that exist, or `None` for all.
        black_box: Whether instances run on the host.
        lockstep: Whether several instances of a black box may be open at once, and have their
            calls interleaved. `compare` then steps a block of seeds together, which is faster
            where an evaluation takes microseconds.

    A subclass passes no `fn`, overrides `build`, and sets `black_box = True` if its instances
    hold a `BlackBox`. It should open resources in `build`, not before, so that it pickles.
    """

    black_box: bool = False
    lockstep: bool = False

    def __init__(
        self,
        fn: Callable[..., Any] | BlackBox | None = None,
        *,
        name: str | None = None,
        x0: PyTree | Callable[[PRNGKeyArray, int], PyTree] | None = None,
        bounds: Any = None,
        constraints: Any = None,
        scale: Any = None,
        dim: int | Iterable[int] | None = None,
        minimum: float | Callable[[int], float] | None = None,
        minimizer: PyTree | Callable[[int], PyTree] | None = None,
        noise_free: Callable[..., Any] | BlackBox | None = None,
    ) -> None:
        if fn is not None or type(self).build is Problem.build:
            check_functions(fn, noise_free=noise_free)
            self.black_box = isinstance(fn, BlackBox)
        if name is not None and not (isinstance(name, str) and name):
            raise ValueError(f"name must be non-empty text, got {name!r}.")
        self.fn = fn
        self.name = name or _name_of(self if fn is None else fn)
        self.x0 = x0 if _is_function(x0) else as_point(x0)
        self.bounds = bounds
        self.constraints = constraints
        self.scale = scale
        self.minimum = minimum if callable(minimum) else _checked_minimum(minimum)
        self.minimizer: Any = minimizer
        # A start that is drawn may have markers too, so then the instance reads the minimizer.
        if not (_is_function(minimizer) or _is_function(x0) or has_markers(x0)):
            self.minimizer = as_point(minimizer)
        self.noise_free = noise_free
        self.dims = self._find_dims(dim)

    def instance(
        self,
        key: PRNGKeyArray,
        dim: int | None = None,
        *,
        seed: int = 0,
        method: str | None = None,
        folder: str | os.PathLike[str] | None = None,
    ) -> Instance:
        """Make the instance for `key`. Unless it is a black box, this works in `jit` and `vmap`.

        `dim` may be left out if the problem has only one. The other options reach `build` as a
        `Run`.
        """
        if not eqx.is_array(key):
            raise TypeError(f"key must be a JAX key such as jax.random.key(0), got {key!r}.")
        if self.black_box and is_traced(key):
            raise TypeError(f"Problem {self.name!r} is a black box: call it outside jit and vmap.")
        run = Run(seed=seed, method=method, folder=None if folder is None else Path(folder))
        instance = self.build(key, self.check_dim(dim), run)
        if not isinstance(instance, Instance):
            raise TypeError(f"{type(self).__name__}.build must return an Instance: {instance!r}.")
        if instance.black_box != self.black_box:
            instance.close()
            raise TypeError(
                f"Problem {self.name!r} has black_box={self.black_box}, but its instance does "
                f"not agree. Set black_box = {instance.black_box} in {type(self).__name__}."
            )
        return instance

    def check_dim(self, dim: int | None = None) -> int:
        """Return `dim`, or the problem's only dimension. Raise if there is no such dimension."""
        choices = "" if self.dims is None else ", ".join(map(str, self.dims))
        if dim is None:
            if self.dims is not None and len(self.dims) == 1:
                return self.dims[0]
            raise ValueError(f"Problem {self.name!r} needs dim: {choices or 'any from 1 up'}.")
        dim = whole_number("dim", dim, at_least=1)
        if self.dims is not None and dim not in self.dims:
            raise ValueError(f"Problem {self.name!r} has no dim {dim}; choose from: {choices}.")
        return dim

    def build(self, key: PRNGKeyArray, dim: int, run: Run) -> Instance:
        """The hook for subclasses: make an instance in a dimension that has been checked."""
        assert self.fn is not None
        if self.x0 is None:
            x0 = draw_start(key, dim, self.bounds, self.scale, on_host=self.black_box)
        elif _is_function(self.x0):
            x0 = self.x0(key, dim)
            if size(x0) != dim:
                raise ValueError(f"x0(key, {dim}) must have {dim} coordinates, got {size(x0)}.")
            if self.black_box:
                # A JAX draw is float32 by default, which would make the whole run float32.
                x0 = jax.tree.map(_to_float64, x0)
        else:
            x0 = self.x0
        return Instance(
            self.fn,
            x0,
            bounds=self.bounds,
            constraints=self.constraints,
            scale=self.scale,
            minimum=_checked_minimum(self.minimum(dim)) if callable(self.minimum) else self.minimum,
            minimizer=self.minimizer(dim) if _is_function(self.minimizer) else self.minimizer,
            noise_free=self.noise_free,
        )

    def __repr__(self) -> str:
        return f"Problem(name={self.name!r}, dims={self.dims}, black_box={self.black_box})"

    def __getstate__(self) -> dict[str, Any]:
        # An executor cannot travel, so a worker makes the calls itself.
        return {
            name: dataclasses.replace(value, executor=None)
            if isinstance(value, BlackBox)
            else value
            for name, value in vars(self).items()
        }

    def _find_dims(self, dim: int | Iterable[int] | None) -> tuple[int, ...] | None:
        implied = {}
        has_minimizer = self.minimizer is not None and not _is_function(self.minimizer)
        if self.x0 is None:
            # The start is a drawn vector, so the box is needed as vectors.
            if self.bounds is not None:
                self.bounds = read_box(self.bounds)
                if np.ndim(self.bounds[0]):
                    implied["bounds"] = len(self.bounds[0])
            if np.ndim(self.scale):
                implied["scale"] = np.size(self.scale)
            if has_minimizer and size(self.minimizer) > 1:
                implied["minimizer"] = size(self.minimizer)
        elif not _is_function(self.x0):
            with jax.enable_x64(True):
                _, layout, _ = read_task(self.x0, self.bounds, self.scale, None)
            implied["x0"] = layout.dim
            if has_minimizer:
                flat_minimizer(layout, self.minimizer)  # raises unless it fits x0
        dims: dict[str, tuple[int, ...]] = {name: (count,) for name, count in implied.items()}
        if dim is not None:
            listed: Any = dim if isinstance(dim, Iterable) else [dim]
            dims["dim"] = tuple(sorted({whole_number("dim", d, at_least=1) for d in listed}))
            if not dims["dim"]:
                raise ValueError("dim must list at least one dimension, or be None for any.")
        if len(set(dims.values())) > 1:
            found = "; ".join(f"{name} says {', '.join(map(str, d))}" for name, d in dims.items())
            raise ValueError(
                f"Problem {self.name!r} has conflicting dimensions: {found}. For several "
                "dimensions, use scalar bounds, and leave x0 out or make it a function (key, dim)."
            )
        return next(iter(dims.values()), None)


def _is_function(value: Any) -> bool:
    """A model is callable too, but it is a point."""
    return callable(value) and jax.tree_util.all_leaves([value])


def _to_float64(leaf: Any) -> Any:
    is_drawn = isinstance(leaf, jax.Array) and eqx.is_inexact_array(leaf)
    return np.asarray(leaf, np.float64) if is_drawn else leaf


def _name_of(fn: Any) -> str:
    fn = fn.fn if isinstance(fn, BlackBox) else fn
    fn = getattr(fn, "func", fn)
    return getattr(fn, "__name__", type(fn).__name__).strip("<>")


def _checked_minimum(minimum: Any) -> float | None:
    if minimum is None:
        return None
    array = np.asarray(minimum)
    if array.shape or array.dtype.kind not in "iuf" or not np.isfinite(array):
        raise ValueError(f"minimum must be a finite number, or None if unknown, got {minimum!r}.")
    return float(array)
