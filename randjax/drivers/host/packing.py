"""A pytree of arrays as one buffer of 32-bit words.

A jitted call costs about a microsecond for each array that goes in or out. One buffer avoids
that, and words cross the call unchanged whether or not JAX's 64-bit mode is on.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree, UInt32

from randjax.core.keys import is_key


def pack(tree: PyTree) -> UInt32[Array, " words"]:
    """Join the leaves, bit for bit."""
    return jnp.concatenate([_to_words(leaf) for leaf in jax.tree.leaves(tree)])


def unpack(words: UInt32[Array, " words"], like: PyTree) -> PyTree:
    """Undo `pack`, given the shapes and dtypes."""
    specs, treedef = jax.tree.flatten(like)
    leaves, start = [], 0
    for spec in specs:
        stop = start + math.prod(spec.shape) * max(spec.dtype.itemsize // 4, 1)
        leaves.append(_from_words(words[start:stop], spec))
        start = stop
    return jax.tree.unflatten(treedef, leaves)


def _to_words(leaf: Any) -> UInt32[Array, " words"]:
    array = (jax.random.key_data(leaf) if is_key(leaf) else jnp.asarray(leaf)).ravel()
    if array.dtype.itemsize < 4:
        return array.view(f"uint{8 * array.dtype.itemsize}").astype(jnp.uint32)
    return array.view(jnp.uint32)


def _from_words(words: UInt32[Array, " words"], spec: Any) -> Array:
    if is_key(spec):
        data = words.reshape(*spec.shape, spec.dtype.itemsize // 4)
        return jax.random.wrap_key_data(data, dtype=spec.dtype)
    if spec.dtype.itemsize < 4:
        words = words.astype(f"uint{8 * spec.dtype.itemsize}")
    return words.view(spec.dtype).reshape(spec.shape)
