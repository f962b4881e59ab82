"""Reading part of a method's state from the arrays that `Algorithm.migrate` is given."""

from collections.abc import Mapping
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")


def restored(like: T, stored: Mapping[str, np.ndarray], path: str) -> T:
    """`like`, with every leaf that is stored under `path`."""

    def read(keys: jax.tree_util.KeyPath, leaf: jax.Array) -> jax.Array:
        return jnp.asarray(stored.get(path + jax.tree_util.keystr(keys), leaf), leaf.dtype)

    return jax.tree.map_with_path(read, like)
