"""Matrix products and look-ups: they turn a perturbed weight into an ordinary, smaller array."""

from typing import Any

import jax.numpy as jnp
from jax import lax, vmap
from jaxtyping import Array

from randjax.compiler.control_flow import fusion_barrier
from randjax.gradients.interface import working_dtype
from randjax.gradients.low_rank.estimator import labelled
from randjax.gradients.low_rank.perturbed import Perturbed, bind

_TERMS = 0  # The label of the factors' first axis.


def dot_general(equation: Any, left: Any, right: Any) -> Array | None:
    """x·(W + ABᵀ) as x·W + (x·A)Bᵀ, for a weight on either side and any choice of axes."""
    result, is_left = equation.outvars[0].aval, isinstance(left, Perturbed)
    weight, other = (left, right) if is_left else (right, left)
    if not jnp.issubdtype(result.dtype, jnp.floating):
        return None
    # A product rounded to half precision before the sum would swallow a small perturbation.
    dtype = working_dtype(result)
    # Two products read it. With an axis of length 1 it would be copied to another layout.
    other = fusion_barrier(jnp.squeeze(other)).reshape(jnp.shape(other))
    bases = (weight.base, other) if is_left else (other, weight.base)
    shared = bind(equation, *bases, preferred_element_type=dtype)

    left_labels, right_labels, result_labels = _labels(equation)
    weight_labels, labels = (left_labels, right_labels) if is_left else (right_labels, left_labels)
    factors = [labelled(f.astype(dtype), [_TERMS, *weight_labels]) for f in weight.factors]
    own = _contract(labelled(jnp.asarray(other, dtype), labels), factors, result_labels)
    return (shared + own).astype(result.dtype)


def _labels(equation: Any) -> tuple[list[int], list[int], list[int]]:
    """The product in `einsum`'s terms: the axes of its two operands and of its result."""
    (left_summed, right_summed), (left_batch, right_batch) = equation.params["dimension_numbers"]
    left_ndim, right_ndim = (atom.aval.ndim for atom in equation.invars)
    left = [1 + axis for axis in range(left_ndim)]
    partners = dict(zip((*right_summed, *right_batch), (*left_summed, *left_batch), strict=True))
    right = [1 + partners.get(axis, left_ndim + axis) for axis in range(right_ndim)]
    free = [label for label in left + right if (label in left) != (label in right)]
    return left, right, [left[axis] for axis in left_batch] + free


def _contract(
    start: tuple[Array, list[int]], factors: list[tuple[Array, list[int]]], result: list[int]
) -> Array:
    """Multiply by one factor at a time, first by those that shrink the array."""
    array, labels = start
    waiting = sorted(factors, key=lambda factor: set(factor[1]) <= {_TERMS, *result})
    while waiting:
        factor, factor_labels = waiting.pop(0)
        needed = dict.fromkeys([*result, *(label for _, later in waiting for label in later)])
        kept = [label for label in needed if label in labels + factor_labels]
        array, labels = jnp.einsum(array, labels, factor, factor_labels, kept), kept
    return jnp.expand_dims(array, [i for i, label in enumerate(result) if label not in labels])


def gather(equation: Any, table: Any, indices: Any) -> Array | None:
    """Look up the shared table and each factor, and combine only the rows that were asked for."""
    params, mode = equation.params, lax.GatherScatterMode
    numbers = params["dimension_numbers"]
    if numbers.operand_batching_dims or params["mode"] == mode.ONE_HOT:
        return None

    def look_up(array: Array) -> Array:
        # Clipping sends every index to the one entry of an axis along which a factor is constant.
        sizes = tuple(map(min, params["slice_sizes"], array.shape))
        return lax.gather(array, indices, numbers, sizes, mode=mode.CLIP)

    factors = [vmap(look_up)(factor) for factor in table.factors]
    shared = bind(equation, table.base, indices)
    rows = table.replace(shared, factors).dense()
    if params["mode"] != mode.FILL_OR_DROP:
        return rows
    inside = lax.gather(
        jnp.ones(table.base.shape, bool),
        indices,
        numbers,
        params["slice_sizes"],
        mode=mode.FILL_OR_DROP,
        fill_value=False,
    )
    return jnp.where(inside, rows, shared)
