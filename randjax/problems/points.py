"""Reading a problem's points and box, and drawing a start in it."""

import contextlib
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from randjax import sampling
from randjax.checks.fields import is_traced
from randjax.variables.bounds import read_bounds
from randjax.variables.layout import Layout
from randjax.variables.markers import is_marker


def as_point(tree: PyTree) -> PyTree:
    """`tree` as an objective sees it. Python numbers become float64, whatever JAX's setting."""
    if tree is None or eqx.is_inexact_array(tree):
        return tree
    with contextlib.nullcontext() if is_traced(tree) else jax.enable_x64(True):
        layout, flat = Layout.of(tree)
        if not layout.markers:
            return layout.unflatten(flat)
        leaves = layout.treedef.flatten_up_to(layout.unflatten(flat))
        # The markers stay as they were given, since the precision of a run is not yet known.
        given = (leaf for leaf in jax.tree.leaves(tree, is_leaf=is_marker) if is_marker(leaf))
        for i, marker in zip(layout.markers, given, strict=True):
            leaves[i] = marker
        return layout.treedef.unflatten(leaves)


def has_markers(tree: PyTree) -> bool:
    """Whether some variable in `tree` is a marker."""
    return any(map(is_marker, jax.tree.leaves(tree, is_leaf=is_marker)))


def flat_minimizer(layout: Layout, minimizer: PyTree) -> Any:
    """The coordinates of a minimizer. Without markers, one number may stand for many."""
    if layout.markers:
        return layout.flatten(minimizer)
    return layout.spread("minimizer", minimizer, np.nan)


def size(point: PyTree) -> int:
    """The number of coordinates that are searched."""
    return Layout.of(point)[0].dim


def read_box(bounds: Any) -> tuple[Any, Any]:
    """Bounds that come with no `x0`, as two numbers, or as two vectors that set the dimension."""
    sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    if not isinstance(sides, list | tuple | np.ndarray | jax.Array) or not len(sides):
        raise ValueError(f"bounds must be (lower, upper), got {bounds!r}.")
    dim = max(map(np.size, sides)) if len(sides) == 2 else len(sides)
    with jax.enable_x64(True):
        lower, upper = read_bounds(bounds, Layout.of(np.zeros(dim))[0])
    if not np.all(lower <= upper):
        raise ValueError(f"bounds must have lower <= upper, got {lower} and {upper}.")
    return (lower.item(), upper.item()) if dim == 1 and len(sides) == 2 else (lower, upper)


def draw_start(key: PRNGKeyArray, dim: int, bounds: Any, scale: Any, *, on_host: bool) -> Any:
    """Uniform between finite bounds; otherwise normal, times `scale`, folded inside the bound."""
    xp: Any = np if on_host else jnp
    lower, upper = (-np.inf, np.inf) if bounds is None else bounds
    has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
    low, high = np.where(has_lower, lower, 0.0), np.where(has_upper, upper, 0.0)
    uniform_key, normal_key = sampling.split(key, 2)
    unit = xp.asarray(sampling.uniform(uniform_key, (dim,), jnp.float32), float)
    step = xp.asarray(sampling.normal(normal_key, (dim,), jnp.float32), float)
    step = step * xp.asarray(1.0 if scale is None else scale, float)
    start = xp.where(has_lower, low + abs(step), xp.where(has_upper, high - abs(step), step))
    start = xp.where(has_lower & has_upper, low * (1 - unit) + high * unit, start)
    return xp.clip(start, lower, upper)
