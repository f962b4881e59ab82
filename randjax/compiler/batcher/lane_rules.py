"""How single operations act on arrays whose last axis runs over the seeds.

A rule returns `None`, or is missing, where it has nothing better than `jax.vmap`. It also names
the parameters that it was written for. So an operation or a parameter that is new to JAX costs
speed but never correctness.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from randjax.compiler.control_flow import fusion_barrier

# Up to this many terms, a reduction is written out, and so fuses with its neighbours.
_LONGEST_UNROLLED = 32
_LARGEST_UNROLLED_PRODUCT = 4096


class Value(NamedTuple):
    """An array, and whether it has the seeds' axis."""

    array: Any
    batched: bool

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape that one seed sees."""
        shape = jnp.shape(self.array)
        return shape[:-1] if self.batched else shape

    def spread(self, seeds: int, shape: tuple[int, ...] | None = None) -> Array:
        """The array with the seeds' axis, broadcast to `shape` for each seed."""
        shape = self.shape if shape is None else shape
        if self.batched and self.shape == shape:
            return self.array
        axes = [*range(len(self.shape)), *([len(shape)] if self.batched else [])]
        return lax.broadcast_in_dim(self.array, (*shape, seeds), axes)


class Rule(NamedTuple):
    """`apply(equation, operands, seeds)`, and the parameters whose every value it handles."""

    apply: Callable[[Any, list[Value], int], Any]
    parameters: str = ""

    def fits(self, equation: Any) -> bool:
        """Whether all the equation's other parameters are unset."""
        known = self.parameters.split()
        return all(value is None or name in known for name, value in equation.params.items())


def bind(equation: Any, *arrays: Any) -> Any:
    """Apply an equation's operation, unchanged, to other operands."""
    primitive = equation.primitive
    return primitive.bind(*arrays, **primitive.get_bind_params(equation.params))


def _result_shape(equation: Any) -> tuple[int, ...]:
    return equation.outvars[0].aval.shape


def _elementwise(equation: Any, operands: list[Value], seeds: int) -> Any:
    return bind(equation, *(value.spread(seeds, _result_shape(equation)) for value in operands))


def _along_axes(equation: Any, operands: list[Value], seeds: int) -> Any:
    """Operations that name their axes from the front ignore one more at the back."""
    return bind(equation, *(value.spread(seeds) for value in operands))


def _bitcast(equation: Any, operands: list[Value], seeds: int) -> Any:
    keeps_shape = operands[0].shape == _result_shape(equation)
    return bind(equation, operands[0].array) if keeps_shape else None


def _broadcast(equation: Any, operands: list[Value], seeds: int) -> Any:
    shape = _result_shape(equation)
    axes = (*equation.params["broadcast_dimensions"], len(shape))
    return lax.broadcast_in_dim(operands[0].array, (*shape, seeds), axes)


def _reshape(equation: Any, operands: list[Value], seeds: int) -> Any:
    return lax.reshape(operands[0].array, (*_result_shape(equation), seeds))


def _transpose(equation: Any, operands: list[Value], seeds: int) -> Any:
    order = equation.params["permutation"]
    return lax.transpose(operands[0].array, (*order, len(order)))


def _slice(equation: Any, operands: list[Value], seeds: int) -> Any:
    starts, limits, strides = (
        equation.params[name] for name in ("start_indices", "limit_indices", "strides")
    )
    return lax.slice(operands[0].array, (*starts, 0), (*limits, seeds), strides and (*strides, 1))


def _pad(equation: Any, operands: list[Value], seeds: int) -> Any:
    array, filling = operands
    if filling.batched:
        return None
    return lax.pad(array.array, filling.array, (*equation.params["padding_config"], (0, 0, 0)))


def _dynamic_slice(equation: Any, operands: list[Value], seeds: int) -> Any:
    array, *starts = operands
    sizes = _result_shape(equation)
    if not starts:
        return array.array
    if not any(start.batched for start in starts):
        corner = _corner(starts)
        return lax.dynamic_slice(array.array, corner, (*sizes, seeds), allow_negative_indices=False)
    # Each seed picks its own row: a chain of selects, in place of a gather.
    rows = array.shape[0]
    if sizes != (1, *array.shape[1:]) or rows > _LONGEST_UNROLLED:
        return None
    stacked, wanted = array.spread(seeds), starts[0].spread(seeds, sizes)
    picked = stacked[:1]
    for row in range(1, rows):
        picked = lax.select(wanted >= row, stacked[row : row + 1], picked)
    return picked


def _dynamic_update_slice(equation: Any, operands: list[Value], seeds: int) -> Any:
    array, update, *starts = operands
    if not starts or any(start.batched for start in starts):
        return None
    return bind(equation, array.spread(seeds), update.spread(seeds), *_corner(starts))


def _corner(starts: list[Value]) -> list[Any]:
    """A slice's start, on the seeds' axis too. Here a negative start is clamped, not wrapped."""
    return [*(start.array for start in starts), jnp.zeros_like(starts[0].array)]


def _reduce(combine: Callable[..., Array], equation: Any, operands: list[Value], seeds: int) -> Any:
    array, axes = operands[0].array, equation.params["axes"]
    lengths = [array.shape[axis] for axis in axes]
    rounds_coarsely = jnp.issubdtype(array.dtype, jnp.floating) and array.dtype.itemsize < 4
    terms = math.prod(lengths)
    most = _LONGEST_UNROLLED**2 if terms in lengths else _LONGEST_UNROLLED
    if not 0 < terms <= most or rounds_coarsely:
        return bind(equation, array)
    for axis in sorted(axes, reverse=True):
        is_short = array.shape[axis] <= _LONGEST_UNROLLED
        rows = _pieces(array, axis) if is_short else _folded(combine, array, axis)
        array = lax.squeeze(functools.reduce(combine, rows), [axis])
    return _computed_once(array, terms)


def _running_sum(equation: Any, operands: list[Value], seeds: int) -> Any:
    """Short sums of whole numbers, written out. XLA would move the seeds' axis for them."""
    array, axis = operands[0].array, equation.params["axis"]
    is_short = 0 < array.shape[axis] <= _LONGEST_UNROLLED and array.dtype == np.int32
    if not is_short or equation.params["reverse"]:
        return bind(equation, array)
    return lax.concatenate(list(itertools.accumulate(_pieces(array, axis))), axis)


def _pieces(array: Array, axis: int, length: int = 1) -> list[Array]:
    """Consecutive slices along an axis. Only the last can be shorter."""
    end = array.shape[axis]
    starts = range(0, end, length)
    return [lax.slice_in_dim(array, i, min(i + length, end), axis=axis) for i in starts]


def _folded(combine: Callable[..., Array], array: Array, axis: int) -> list[Array]:
    """Reduce n rows to about √n partial results. XLA's own reduction is five times slower."""
    length = math.isqrt(array.shape[axis])
    pieces, whole = _pieces(fusion_barrier(array), axis, length), array.shape[axis] // length
    parts = fusion_barrier(functools.reduce(combine, pieces[:whole])), *pieces[whole:]
    return [row for part in parts for row in _pieces(part, axis)]


def _dot(equation: Any, operands: list[Value], seeds: int) -> Any:
    """A short product as a sum of terms, in place of one tiny matrix product for each seed."""
    contracted, shared = equation.params["dimension_numbers"]
    shape, dtype = _result_shape(equation), equation.outvars[0].aval.dtype
    if len(contracted[0]) != 1 or dtype not in (np.float32, np.float64):
        return None
    # Any other precision names an algorithm, whose rounding a plain sum would not follow.
    if not isinstance(equation.params["precision"], tuple | None):
        return None
    terms = operands[0].shape[contracted[0][0]]
    if not 0 < terms <= _LONGEST_UNROLLED or terms * math.prod(shape) > _LARGEST_UNROLLED_PRODUCT:
        return None
    # The result has the shared axes, then the left operand's own, then the right's.
    factors, place = [], len(shared[0])
    for value, (summed,), common in zip(operands, contracted, shared, strict=True):
        own = [axis for axis in range(len(value.shape)) if axis != summed and axis not in common]
        order = [summed, *common, *own, len(value.shape)]
        array = lax.transpose(value.spread(seeds), order).astype(dtype)
        axes = [*range(len(common)), *range(place, place + len(own)), len(shape)]
        factors.append([lax.broadcast_in_dim(term, (*shape, seeds), axes) for term in array])
        place += len(own)
    return _computed_once(functools.reduce(lax.add, map(lax.mul, *factors)), terms)


def _computed_once(result: Array, terms: int) -> Array:
    """Put an unrolled sum behind a barrier, or XLA repeats it for each element that uses it."""
    return (
        fusion_barrier(result)
        if terms > 2 and jnp.issubdtype(result.dtype, jnp.floating)
        else result
    )


_ELEMENTWISE = """
    abs acos add and asin atan atan2 cbrt ceil clamp complex copy cos cosh div eq erf erf_inv erfc
    exp exp2 expm1 floor ge gt imag is_finite le log log1p logistic lt max min mul ne neg nextafter
    not or pow real rem rsqrt select_n shift_left shift_right_arithmetic shift_right_logical sign
    sin sinh sqrt square stop_gradient sub tan tanh xor
"""
_REDUCTIONS = {
    "reduce_and": lax.bitwise_and,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_or": lax.bitwise_or,
    "reduce_prod": lax.mul,
    "reduce_sum": lax.add,
}

RULES: dict[str, Rule] = {
    **dict.fromkeys(_ELEMENTWISE.split(), Rule(_elementwise)),
    **{name: Rule(functools.partial(_reduce, fn), "axes") for name, fn in _REDUCTIONS.items()},
    **dict.fromkeys(["argmax", "argmin"], Rule(_along_axes, "axes index_dtype")),
    **dict.fromkeys(["cummax", "cummin", "cumprod"], Rule(_along_axes, "axis reverse")),
    **dict.fromkeys(["rev", "squeeze"], Rule(_along_axes, "dimensions")),
    **dict.fromkeys(["stack", "unstack"], Rule(_along_axes, "axis")),
    "bitcast_convert_type": Rule(_bitcast, "new_dtype"),
    "broadcast_in_dim": Rule(_broadcast, "broadcast_dimensions shape"),
    "concatenate": Rule(_along_axes, "dimension"),
    "convert_element_type": Rule(_elementwise, "new_dtype weak_type"),
    "cumsum": Rule(_running_sum, "axis reverse"),
    "dot_general": Rule(_dot, "dimension_numbers precision preferred_element_type"),
    "dynamic_slice": Rule(_dynamic_slice, "slice_sizes"),
    "dynamic_update_slice": Rule(_dynamic_update_slice),
    "integer_pow": Rule(_elementwise, "y"),
    "pad": Rule(_pad, "padding_config"),
    "reshape": Rule(_reshape, "new_sizes"),
    "round": Rule(_elementwise, "rounding_method"),
    "slice": Rule(_slice, "limit_indices start_indices strides"),
    "split": Rule(_along_axes, "axis sizes"),
    "transpose": Rule(_transpose, "permutation"),
}
