"""The user's constraints as one vector of residuals at flat points."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from randjax.cache.forms import Form, specs_of, take_apart
from randjax.cache.functions import trace_function
from randjax.cache.memory import remembered
from randjax.checks.fields import is_traced
from randjax.compiler.options import is_light
from randjax.core.constraints import exactness
from randjax.core.constraints.reading import Part
from randjax.objectives.objective import describe, is_tracing_error
from randjax.variables.labels import is_pandas
from randjax.variables.layout import Layout

# Noise in whole numbers may give equal values by chance, so the start is measured this often.
_CALLS_AT_THE_START = 4


class FeasibleSet(eqx.Module):
    """A point is feasible where no residual is positive. An equality has a residual for each side.

    Attributes:
        rows, signs, limits: Each residual is `sign * (values[row] - limit)`.
        equal: The residuals that belong to equalities.
        precision: The coarsest rounding between a point and the constraints' values.
        on_host: The functions are ordinary Python, and the arrays NumPy's.
    """

    rows: Any
    signs: Any
    limits: Any
    equal: Bool[Array, " m"]
    precision: float = eqx.field(static=True)
    on_host: bool = eqx.field(static=True)
    _x64: bool = eqx.field(static=True)
    # The rules are split, so that every leaf is an array and a loop can carry them.
    _arrays: list[Any]
    _others: tuple[Any, ...] = eqx.field(static=True)
    _structure: Any = eqx.field(static=True)

    def __init__(self, parts: list[Part], layout: Layout, x0: Any, *, on_host: bool) -> None:
        self.on_host, self._x64 = on_host, jax.enable_x64.value
        leaves, self._structure = jax.tree.flatten([part.rule for part in parts])
        self._arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
        self._others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)

        outputs = [_output(part.rule, layout, x0, on_host) for part in parts]
        dtypes = [slot.dtype for slot in layout.slots] + [output.dtype for output in outputs]
        floats = [dtype for dtype in dtypes if jnp.issubdtype(dtype, jnp.floating)]
        self.precision = max(float(jnp.finfo(dtype).eps) for dtype in floats)

        xp: Any = jnp if is_traced([part[1:] for part in parts]) else np
        sides = [_sides(part, output.size, xp) for part, output in zip(parts, outputs, strict=True)]
        lower, upper = xp.concatenate(sides, axis=1)
        limits = xp.concatenate([lower, upper])
        kept = np.arange(len(limits)) if xp is jnp else np.flatnonzero(np.isfinite(limits))
        dtype = float if on_host else layout.dtype
        self.rows = (kept % len(lower)).astype(np.int32)
        self.signs = np.where(kept < len(lower), -1, 1).astype(dtype)
        self.limits = limits[kept].astype(dtype)
        self.equal = (lower == upper)[self.rows]

    @property
    def rules(self) -> list[Any]:
        """Each part's function or matrix."""
        pairs = zip(self._arrays, self._others, strict=True)
        return self._structure.unflatten(
            other if array is None else array for array, other in pairs
        )

    def numbers(self) -> list[Any]:
        """The limits and matrices, which tell one set of constraints from another."""
        return [self.signs * self.limits, *(rule for rule in self.rules if not callable(rule))]

    def measurer(self, layout: Layout, *, in_numpy: bool) -> Callable[[Any], Any]:
        """The function from flat points, along a leading axis, to their residuals.

        Args:
            in_numpy: It is for a loop in Python. Only the user's JAX functions are compiled.
        """
        xp: Any = np if in_numpy else jnp
        rules = [self._evaluator(rule, layout, in_numpy) for rule in self.rules]
        sides = self.rows, self.signs, self.limits
        rows, signs, limits = jax.device_get(sides) if in_numpy else sides

        def residuals(points: Any) -> Any:
            found = xp.concatenate([rule(points) for rule in rules], axis=1)
            excess = signs[None] * (found[:, rows] - limits[None])
            return xp.where(xp.isnan(excess), np.inf, excess)

        return residuals

    def _evaluator(self, rule: Any, layout: Layout, in_numpy: bool) -> Callable[[Any], Any]:
        """The function from flat points to one rule's values."""
        if not callable(rule):
            return functools.partial(_multiply, rule, layout, np if in_numpy else jnp)
        if self.on_host:
            return _HostRule(rule, layout)
        if in_numpy:
            return _CompiledRule(rule, layout, self._x64)
        return functools.partial(_call_in_jax, rule, layout)


class _HostRule:
    """A constraint in ordinary Python as a function of flat points.

    Noise may vanish at the start, so its 1st, 2nd, 4th, 8th call and so on are made twice.
    """

    def __init__(self, rule: Callable[[PyTree], Any], layout: Layout) -> None:
        self._rule, self._unflatten, self._calls = rule, layout.host_unflattener(), 0

    def __call__(self, points: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n m"]:
        return np.array([self._counted(point) for point in points], float)

    def measure(self, point: Float[np.ndarray, " d"], times: int) -> np.ndarray:
        """The values at a point, which must be the same each time."""
        # The function may fill one array again and again, so each result is copied.
        first, *others = (
            _call_on_host(self._rule, self._unflatten(point)).copy() for _ in range(times)
        )
        for other in others:
            exactness.check_repeat(first, other)
        return first

    def _counted(self, point: Float[np.ndarray, " d"]) -> np.ndarray:
        self._calls += 1
        return self.measure(point, 2 if self._calls.bit_count() == 1 else 1)


class _CompiledRule:
    """A constraint in JAX as a function of NumPy arrays, compiled for each number of points."""

    def __init__(self, rule: Callable[[PyTree], Any], layout: Layout, x64: bool) -> None:
        self._form, self._arrays = take_apart((rule, layout))
        self._dtype, self._x64 = layout.dtype, x64
        self._programs: dict[int, Callable[..., list[Any]]] = {}

    def __call__(self, points: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n m"]:
        arrays = np.asarray(points, self._dtype), *self._arrays
        with jax.enable_x64(self._x64):
            if len(points) not in self._programs:
                self._programs[len(points)] = remembered(_compile, self._form, specs_of(arrays))
            return np.asarray(self._programs[len(points)](*arrays)[0])


def _compile(form: Form, specs: tuple[Any, ...]) -> Callable[..., list[Any]]:
    def values(points: Float[Array, "n d"], *arrays: Any) -> Float[Array, "n m"]:
        rule, layout = form.fill(arrays)
        return _call_in_jax(rule, layout, points)

    with jax.default_matmul_precision("highest"):
        traced = trace_function(values, *specs)
    return traced.compile(quickly=is_light(traced.trace.jaxpr))


def _call_in_jax(rule: Any, layout: Layout, points: Float[Array, "n d"]) -> Float[Array, "n m"]:
    return jax.vmap(lambda x: _vector(rule(layout.unflatten(x)), jnp))(points).astype(points.dtype)


def _multiply(matrix: Any, layout: Layout, xp: Any, points: Any) -> Float[Any, "n m"]:
    numbers = _numbers(layout, points, xp)
    if xp is np:
        return numbers @ np.asarray(matrix).T
    return jnp.matmul(numbers, matrix.T.astype(numbers.dtype), precision="highest")


def _numbers(layout: Layout, points: Float[Any, "n d"], xp: Any) -> Float[Any, "n d"]:
    """The values that a matrix multiplies."""
    if not layout.markers:
        return points
    values = layout.markers.decode(points)
    for leaf, choice in layout.choices.items():
        if not choice.is_scalar:  # Its columns are zero, so its place will do.
            del values[leaf]
    parts = [values[slot.leaf] if slot.leaf in values else slot.of(points) for slot in layout.slots]
    flat = [part.reshape(len(points), -1).astype(points.dtype) for part in parts]
    # An option may be infinite, and zero times that would be NaN.
    largest = float(jnp.finfo(points.dtype).max)
    return xp.minimum(xp.maximum(xp.concatenate(flat, axis=1), -largest), largest)


def _call_on_host(rule: Callable[[PyTree], Any], x: PyTree) -> np.ndarray:
    try:
        returned = rule(x)
    except Exception as error:
        error.add_note(f"randjax was evaluating a constraint at {x!r}")
        raise
    return _vector(returned, np)


def _vector(returned: Any, xp: Any) -> Any:
    """What a constraint function returned, as one vector."""
    if type(returned) is np.ndarray and returned.dtype == float:
        return returned.ravel()
    leaves = jax.tree.leaves(returned, is_leaf=lambda leaf: leaf is None)
    if all(eqx.is_array_like(leaf) or is_pandas(leaf) for leaf in leaves):
        parts = [xp.asarray(leaf).ravel() for leaf in leaves]
        if any(part.dtype == bool for part in parts):
            raise TypeError(
                "A constraint must return numbers that are at most zero where x is feasible, but "
                "returned True or False. For a <= b, return a - b."
            )
        if all(part.dtype.kind in "iufV" for part in parts):  # bfloat16 is of kind V
            return xp.concatenate(parts) if parts else xp.zeros(0)
    raise TypeError(f"A constraint must return real numbers, but returned {describe(returned)}.")


def _output(rule: Any, layout: Layout, x0: Any, on_host: bool) -> Any:
    """Something with the size and dtype of a rule's values."""
    if not callable(rule):
        return rule[:, 0]
    exactness.check_takes_no_noise(rule)
    if on_host:
        return _HostRule(rule, layout).measure(np.asarray(x0), _CALLS_AT_THE_START)
    try:
        # JAX remembers a trace by its function, so each of the two needs a new one.
        first, second = (
            jax.make_jaxpr(lambda x: _vector(rule(layout.unflatten(x)), jnp))(x0) for _ in range(2)
        )
    except Exception as error:
        if not is_tracing_error(error):
            raise
        raise TypeError(
            f"JAX cannot trace a constraint ({type(error).__name__}). Write it with jax.numpy, or "
            "wrap the objective as randjax.BlackBox(fn) to run both as ordinary Python."
        ) from error
    exactness.check_retrace(first, second)
    return first.out_avals[0]


def _sides(part: Part, size: int, xp: Any) -> Any:
    if any(side.size not in (1, size) for side in part[1:]):
        raise ValueError(
            f"A constraint gives {size} values, but has {part.lower.size} lower and "
            f"{part.upper.size} upper limits."
        )
    return xp.stack([xp.broadcast_to(side, (size,)) for side in part[1:]])
