"""A pytree less its arrays: the part that decides what is compiled."""

from collections.abc import Callable, Iterable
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
    return specs_from(map(jax.typeof, arrays))


def specs_from(types: Iterable[Any]) -> tuple[jax.ShapeDtypeStruct, ...]:
    """The same, from the results of `jax.typeof`. They keep the mesh, if the type has one."""

    def spec(kind: Any) -> jax.ShapeDtypeStruct:
        sharding = getattr(kind, "sharding", None)
        sharding = None if sharding is None or sharding.mesh.empty else sharding
        return jax.ShapeDtypeStruct(
            kind.shape, kind.dtype, weak_type=kind.weak_type, sharding=sharding
        )

    return tuple(map(spec, types))


def on_arrays(fn: Callable[..., Any], form: Form) -> Callable[..., tuple[list[Any], "Static"]]:
    """`fn` as a function from its arguments' arrays to its result's arrays and form.

    `form` is that of the pair of its positional and its keyword arguments.

    JAX remembers a trace by the function's identity. This is a new function each time, so JAX
    traces it afresh, and frees what it has compiled once the function is dropped.
    """

    def flat(*arrays: Any) -> tuple[list[Any], Static]:
        args, kwargs = form.fill(arrays)
        result_form, results = take_apart(fn(*args, **kwargs))
        return results, Static(result_form)

    flat.__name__ = getattr(fn, "__name__", flat.__name__)
    return flat


@jax.tree_util.register_static
class Static:
    """Carries a form out of a traced function."""

    def __init__(self, form: Form) -> None:
        self.form = form
