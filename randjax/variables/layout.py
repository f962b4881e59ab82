"""Between a user's pytree and the flat vector that methods work on."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from randjax.checks.fields import is_traced
from randjax.variables.copies import own_copy
from randjax.variables.labels import Labels, is_pandas, numbers_of
from randjax.variables.leaves import MARKED, is_model, is_plain_number, searched_leaves
from randjax.variables.markers import Choice, is_marker
from randjax.variables.markers.table import MarkerTable
from randjax.variables.slots import Slot


class Layout(eqx.Module):
    """The structure of `x0`, with the leaves that pass through unsearched, and its markers."""

    fixed_arrays: dict[int, Any]
    fixed_objects: tuple[tuple[int, Any], ...] = eqx.field(static=True)
    slots: tuple[Slot, ...] = eqx.field(static=True)
    treedef: Any = eqx.field(static=True)
    dtype: np.dtype[Any] = eqx.field(static=True)
    labels: tuple[tuple[int, Labels], ...] = eqx.field(default=(), static=True)
    markers: MarkerTable = eqx.field(default_factory=MarkerTable)

    @classmethod
    def of(cls, x0: PyTree) -> tuple["Layout", Float[Array, " d"]]:
        """Return the layout of `x0`, and `x0` as a flat vector."""
        x0 = jax.tree.map(
            lambda node: _stack(node) if _is_vector(node) else node,
            x0,
            is_leaf=lambda node: _is_vector(node) or is_model(node),
        )
        leaves, treedef = jax.tree.flatten(x0, is_leaf=is_marker)
        labels = tuple((i, Labels.of(leaf)) for i, leaf in enumerate(leaves) if is_pandas(leaf))
        markers = {i: leaf for i, leaf in enumerate(leaves) if is_marker(leaf)}
        leaves = list(map(_plain, leaves))
        # Within a module only floats are searched, whatever a marker's start is.
        bare = [MARKED if i in markers else leaf for i, leaf in enumerate(leaves)]
        flags = searched_leaves(jax.tree.unflatten(treedef, bare))
        searched = [i for i, flag in enumerate(flags) if flag or i in markers]
        sizes = [math.prod(np.shape(leaves[i])) for i in searched]
        if not sum(sizes):
            raise ValueError(f"x0 must hold at least one real number, got {x0!r}.")
        own_dtypes = {i: _own_float_dtype(leaves[i]) for i in searched}
        own_dtypes |= {i: None for i, marker in markers.items() if marker.discrete}
        typed = [dtype for dtype in own_dtypes.values() if dtype is not None]
        default = jax.dtypes.canonicalize_dtype(float)
        dtype = max([np.dtype("float32"), *typed], key=lambda t: t.itemsize) if typed else default
        stops = itertools.accumulate(sizes)
        slots = tuple(
            Slot(i, stop - size, stop, np.shape(leaves[i]), own_dtypes[i] or np.dtype(dtype))
            for i, size, stop in zip(searched, sizes, stops, strict=True)
        )
        for slot in slots:
            if slot.leaf in markers:
                markers[slot.leaf] = marker = markers[slot.leaf].cast(slot.dtype)
                leaves[slot.leaf] = marker.encode(marker.value)
        fixed = {i: leaf for i, leaf in enumerate(leaves) if i not in own_dtypes}
        layout = cls(
            {i: leaf for i, leaf in fixed.items() if eqx.is_array(leaf)},
            tuple((i, leaf) for i, leaf in fixed.items() if not eqx.is_array(leaf)),
            slots,
            treedef,
            np.dtype(dtype),
            labels,
            MarkerTable.of(slots, markers),
        )
        return layout, layout.join([leaves[slot.leaf] for slot in slots])

    @classmethod
    def of_vector(cls, x: Float[Array, " d"]) -> "Layout":
        """The layout of a vector that is already flat."""
        slot = Slot(0, 0, x.size, x.shape, x.dtype)
        return cls({}, (), (slot,), jax.tree.structure(0), x.dtype)

    @property
    def dim(self) -> int:
        return self.slots[-1].stop

    @property
    def is_vector(self) -> bool:
        return self.treedef == jax.tree.structure(0) and len(self.slots[0].shape) <= 1

    @property
    def is_discrete(self) -> bool:
        """Whether every variable is."""
        groups = self.markers.by_group()
        return sum(len(group) for group, marker in groups if marker.discrete) == len(self.slots)

    @property
    def choices(self) -> dict[int, Choice]:
        """The choices, by leaf."""
        groups = self.markers.by_group()
        return {group[0].leaf: marker for group, marker in groups if isinstance(marker, Choice)}

    @property
    def object_choices(self) -> dict[int, Choice]:
        """The choices whose options are not numbers, by leaf."""
        return {i: choice for i, choice in self.choices.items() if choice.objects is not None}

    def names(self) -> list[str]:
        """Each leaf's name, for messages."""
        positions = self.treedef.unflatten(range(self.treedef.num_leaves))
        paths = jax.tree.leaves_with_path(positions)
        return [f"x0{jax.tree_util.keystr(path)}" for path, _ in paths]

    def check_traceable(self) -> None:
        """Raise unless a JAX function can be given every value."""
        for i, choice in self.object_choices.items():
            raise TypeError(
                f"{self.names()[i]} has the options {choice.objects}, and JAX can pass only "
                "numbers, or arrays of one shape. Wrap the objective as randjax.BlackBox(fn), or "
                "let the options be numbers and pick with jax.lax.switch."
            )

    def unflatten(self, flat: Float[Array | np.ndarray, "*batch d"]) -> PyTree:
        """Rebuild `x0`'s structure. Leading axes stay on the searched leaves.

        A choice among objects stands as its place, until `resolved`.
        """
        leaves = {**self.fixed_arrays, **dict(self.fixed_objects), **self.markers.decode(flat)}
        for slot in self.slots:
            if slot.leaf not in leaves:
                part = flat[..., slot.start : slot.stop] if len(self.slots) > 1 else flat
                leaves[slot.leaf] = part.reshape(flat.shape[:-1] + slot.shape).astype(slot.dtype)
        return self.treedef.unflatten([leaves[i] for i in range(len(leaves))])

    def resolved(self, x: PyTree) -> PyTree:
        """`x` with the options of its choices, and Python's own ints and flags for NumPy's."""
        if not self.markers or is_traced(x):
            return x
        leaves, groups = self.treedef.flatten_up_to(x), self.markers.by_group()
        choices = self.object_choices
        for i in (slot.leaf for group, marker in groups if marker.discrete for slot in group):
            if i in choices:
                leaves[i] = choices[i].resolve(leaves[i])
            elif isinstance(leaves[i], np.integer | np.bool_):
                leaves[i] = leaves[i].item()
        return self.treedef.unflatten(leaves)

    def labelled(self, x: PyTree) -> PyTree:
        """`x` resolved, and with pandas objects where `x0` has them, unless it is traced."""
        x = self.resolved(x)
        if not self.labels or is_traced(x):
            return x
        leaves = self.treedef.flatten_up_to(x)
        for i, labels in self.labels:
            leaves[i] = labels.attach(leaves[i])
        return self.treedef.unflatten(leaves)

    def flatten_rows(self, rows: PyTree) -> Float[Array, "b d"]:
        """The inverse of `unflatten` for one leading axis, where there is no marker."""
        leaves = self.treedef.flatten_up_to(rows)
        parts = [jnp.asarray(leaves[slot.leaf], self.dtype) for slot in self.slots]
        return jnp.concatenate([part.reshape(len(part), -1) for part in parts], axis=1)

    def flatten(self, x: PyTree) -> Float[Array, " d"]:
        """The coordinates of one point, which holds plain values."""
        parts = self.treedef.flatten_up_to(x)
        for i, marker in self.markers.items():
            parts[i] = marker.encode(marker.numbers(parts[i]))
        flat = self.join([parts[slot.leaf] for slot in self.slots])
        if flat.shape != (self.dim,):
            raise ValueError(f"A point must have x0's {self.dim} coordinates, got {len(flat)}.")
        return flat

    def host_unflattener(self) -> Callable[[np.ndarray], PyTree]:
        """`unflatten` for a `BlackBox`: NumPy copies that it may change, and plain scalars."""
        is_bare = self.is_vector and not self.labels and not self.markers
        if is_bare and self.slots[0].shape and self.slots[0].dtype == self.dtype:
            return np.ndarray.copy
        return functools.partial(_unflatten_on_host, jax.device_get(self))

    def spread(self, name: str, tree: PyTree, missing: float) -> Float[Array, " d"]:
        """Flatten a scalar or a pytree like `x0`, with `missing` for each `None`."""
        given: dict[int, Any] = {}

        def assign(value: Any, positions: PyTree) -> None:
            given.update(dict.fromkeys(jax.tree.leaves(positions), value))

        positions = self.treedef.unflatten(range(self.treedef.num_leaves))
        try:
            # A list of numbers is one vector where x0 has a leaf, and a container elsewhere.
            given.update(enumerate(self.treedef.flatten_up_to(tree)))
        except (ValueError, TypeError):
            try:
                jax.tree.map(assign, tree, positions, is_leaf=_is_entry)
            except (ValueError, TypeError) as error:
                raise ValueError(
                    f"{name} must be a number or have the structure of x0, {self.treedef}; "
                    f"got {jax.tree.structure(tree)}."
                ) from error
        given.update({i: labels.align(name, given[i]) for i, labels in self.labels})
        parts = [_broadcast(name, given[slot.leaf], missing, slot.shape) for slot in self.slots]
        return self.join(parts)

    def join(self, parts: list[Any]) -> Float[Array, " d"]:
        """One flat vector from a part for each searched leaf."""
        # Known values stay in NumPy, where they can be checked even inside `jit`.
        xp: Any = jnp if is_traced(parts) else np
        with np.errstate(over="ignore"):
            return xp.concatenate([xp.asarray(part, self.dtype).ravel() for part in parts])


def _unflatten_on_host(layout: Layout, flat: np.ndarray) -> PyTree:
    leaves = layout.treedef.flatten_up_to(layout.unflatten(flat))
    for i in (*layout.fixed_arrays, *dict(layout.fixed_objects)):
        leaves[i] = own_copy(leaves[i])
    leaves = [x[()] if isinstance(x, np.ndarray) and not x.shape else x for x in leaves]
    return layout.labelled(layout.treedef.unflatten(leaves))


def _nested_shape(node: Any) -> tuple[int, ...] | None:
    if is_plain_number(node):
        return ()
    if type(node) not in (list, tuple, range):
        return None
    shapes = set(map(_nested_shape, node))
    inner = shapes.pop() if len(shapes) == 1 else None
    return None if inner is None else (len(node), *inner)


def _is_vector(node: Any) -> bool:
    """Whether `node` is an array written as lists or tuples of numbers."""
    return bool(_nested_shape(node))


def _is_entry(node: Any) -> bool:
    return node is None or _is_vector(node)


def _stack(numbers: Any) -> Any:
    return (jnp if is_traced(numbers) else np).asarray(numbers)


def _plain(leaf: Any) -> Any:
    """A labelled or masked array as a bare one, and a marker as its start."""
    if is_marker(leaf):
        return leaf.value
    if isinstance(leaf, np.ma.MaskedArray):
        return np.ma.filled(leaf.astype(float), np.nan) if np.ma.is_masked(leaf) else leaf.data
    return numbers_of("x0", leaf) if is_pandas(leaf) else leaf


def _own_float_dtype(leaf: Any) -> np.dtype[Any] | None:
    if eqx.is_inexact_array(leaf):
        return np.dtype(jax.dtypes.canonicalize_dtype(leaf.dtype))
    return None


def _broadcast(name: str, value: Any, missing: float, shape: tuple[int, ...]) -> Any:
    if np.ma.is_masked(value):
        value = value.astype(float).filled(missing)
    filled = jax.tree.map(
        lambda item: missing if item is None else item, value, is_leaf=lambda item: item is None
    )
    xp: Any = jnp if is_traced(filled) else np
    try:
        array = xp.asarray(filled, None if xp is jnp else float)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{name} must hold numbers, shaped like x0; got {value!r}.") from error
    try:
        return xp.broadcast_to(array.reshape(()) if array.size == 1 else array, shape)
    except ValueError as error:
        raise ValueError(
            f"{name} has shape {array.shape} where x0 has shape {shape}. Give one number, or "
            "one for each coordinate."
        ) from error
