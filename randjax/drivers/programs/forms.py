"""A pytree less its arrays: the part that decides what is compiled."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax


class Form(NamedTuple):
    """A pytree's structure, and its leaves that are not arrays. `None` marks an array's place."""

    structure: Any
    leaves: tuple[Any, ...]

    def fill(self, arrays: Iterable[Any]) -> Any:
        """The pytree with these arrays."""
        given = iter(arrays)
        return self.structure.unflatten(next(given) if x is None else x for x in self.leaves)


def take_apart(tree: Any) -> tuple[Form, list[Any]]:
    """A pytree's form and its arrays."""
    leaves, structure = jax.tree.flatten(tree)
    others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    arrays = [leaf for leaf, other in zip(leaves, others, strict=True) if other is None]
    return Form(structure, others), arrays


def specs_of(arrays: Iterable[Any]) -> tuple[jax.ShapeDtypeStruct, ...]:
    """The arrays' shapes and dtypes, as JAX sees them."""
    types = map(jax.typeof, arrays)
    return tuple(jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in types)
