"""A pytree of arrays as one buffer of 32-bit words, in JAX or in NumPy.

A jitted call costs about a microsecond for each array that goes in or out. One buffer avoids
that, and words cross the call unchanged whether or not JAX's 64-bit mode is on.
"""

import functools
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from randjax.checks.keys import is_key


def pack(tree: PyTree, like: PyTree = None, xp: Any = jnp) -> Any:
    """Join the leaves, bit for bit, in the dtypes of `like` if that is given."""
    leaves = jax.tree.leaves(tree)
    specs = leaves if like is None else jax.tree.leaves(like)
    flat = (_flat(leaf, spec, xp) for leaf, spec in zip(leaves, specs, strict=True))
    # Neighbours of one dtype are converted together, since each conversion compiles to a kernel.
    runs = itertools.groupby(flat, lambda array: array.dtype)
    parts = [_to_words(xp.concatenate(list(run))) for _, run in runs]
    return xp.concatenate(parts) if parts else xp.zeros(0, np.uint32)


def unpack(words: Any, like: PyTree) -> PyTree:
    """Undo `pack`, given the shapes and dtypes."""
    specs, treedef = jax.tree.flatten(like)
    leaves, start = [], 0
    for spec in specs:
        stop = start + _length(spec)
        leaves.append(_from_words(words[start:stop], spec))
        start = stop
    return jax.tree.unflatten(treedef, leaves)


def repack(words: Any, before: list[Any], after: list[Any], like: list[Any]) -> list[Any]:
    """`pack(after, like)` as a list of slices to concatenate, where `before` came from `words`.

    A leaf that is unchanged is copied from `words`, which spares the kernel that converts it.
    """
    stretches, start = [], 0
    leaves = zip(before, after, like, strict=True)
    for is_same, run in itertools.groupby(leaves, lambda leaf: leaf[0] is leaf[1]):
        _, new, specs = zip(*run, strict=True)
        stop = start + count_words(specs)
        stretches.append(words[start:stop] if is_same else pack(new, specs))
        start = stop
    return stretches


def count_words(like: PyTree) -> int:
    """The length of what `pack` makes of such a pytree."""
    return sum(map(_length, jax.tree.leaves(like)))


def _length(spec: Any) -> int:
    each = _generator(spec.dtype)[1] if is_key(spec) else max(spec.dtype.itemsize // 4, 1)
    return math.prod(spec.shape) * each


def _flat(leaf: Any, spec: Any, xp: Any) -> Any:
    if is_key(leaf):
        return xp.asarray(jax.random.key_data(leaf)).ravel()
    return xp.asarray(leaf, spec.dtype).ravel()


def _to_words(array: Any) -> Any:
    if array.dtype == bool:
        return array.astype(np.uint32)
    if array.dtype.itemsize < 4:
        return array.view(f"uint{8 * array.dtype.itemsize}").astype(np.uint32)
    return array.view(np.uint32)


def _from_words(words: Any, spec: Any) -> Any:
    if is_key(spec):
        impl, each = _generator(spec.dtype)
        return jax.random.wrap_key_data(words.reshape(*spec.shape, each), impl=impl)
    if spec.dtype == bool:
        return (words != 0).reshape(spec.shape)
    if spec.dtype.itemsize < 4:
        words = words.astype(f"uint{8 * spec.dtype.itemsize}")
    return words.view(spec.dtype).reshape(spec.shape)


@functools.cache
def _generator(dtype: Any) -> tuple[Any, int]:
    """The generator behind a key dtype, and the words in one of its keys."""
    found = []

    def look(key: Any) -> None:
        found.append((jax.random.key_impl(key), jax.random.key_data(key).size))

    jax.eval_shape(look, jax.ShapeDtypeStruct((), dtype))
    return found[0]
