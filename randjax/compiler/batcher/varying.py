"""What JAX's types record about a mesh of devices.

Inside `shard_map`, a value's type names the axes along which it differs between devices, and a
loop must keep that type. A method's state starts out alike on all devices and then differs, so a
run is traced with those names taken off.
"""

from typing import Any

import equinox as eqx
import jax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

# JAX can cast a type to varying but not back. The cast compiles to nothing.
_forget = Primitive("forget_varying")
_forget.def_impl(lambda array: array)
_forget.def_abstract_eval(
    lambda kind: kind.update(manual_axis_type=kind.manual_axis_type.update(varying=frozenset()))
)
mlir.register_lowering(_forget, lambda context, array: [array])
batching.primitive_batchers[_forget] = lambda arrays, axes: (_forget.bind(*arrays), axes[0])


def mesh_of(*trees: Any) -> Any:
    """The current mesh, or else the one that some array is on, or `None`."""
    types = (jax.typeof(leaf) for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.Array))
    meshes = [jax.sharding.get_abstract_mesh(), *(kind.sharding.mesh for kind in types)]
    return next((mesh for mesh in meshes if not mesh.empty), None)


def axes_of(tree: Any) -> frozenset[Any]:
    """The axes along which any leaf differs. Leaves may be arrays or their types."""
    kinds = (jax.typeof(leaf) if eqx.is_array(leaf) else leaf for leaf in jax.tree.leaves(tree))
    types = (getattr(kind, "manual_axis_type", None) for kind in kinds)
    return frozenset().union(*(found.varying for found in types if found is not None))


def forget(tree: Any) -> Any:
    """The same values, as constants that are typed as if they were alike on every device."""

    def cast(leaf: Any) -> Any:
        return _forget.bind(jax.lax.stop_gradient(leaf)) if axes_of(leaf) else leaf

    return jax.tree.map(cast, tree)


def declare(tree: Any, axes: frozenset[Any]) -> Any:
    """The same values, typed as differing along `axes`."""

    def cast(leaf: Any) -> Any:
        if not eqx.is_array(leaf):
            return leaf
        return jax.lax.pcast(leaf, tuple(axes - axes_of(leaf)), to="varying")

    return jax.tree.map(cast, tree)
