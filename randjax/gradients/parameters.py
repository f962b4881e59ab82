"""The leaves of a pytree that are perturbed, and the radius of each."""

import dataclasses
import sys
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from randjax.checks.fields import is_traced
from randjax.gradients.interface import Leaves, working_dtype


@dataclasses.dataclass(frozen=True)
class Selection:
    """A pytree, and the positions among its leaves of those to perturb."""

    tree: PyTree
    positions: list[int]

    @classmethod
    def of(cls, params: PyTree, mask: Any) -> "Selection":
        """Select the float arrays of `params` that `mask` allows."""
        if not any(map(eqx.is_inexact_array, jax.tree.leaves(params))):
            # Beside arrays a Python float is a setting, as in Equinox; alone it is the argument.
            params = jax.tree.map(lambda x: jnp.asarray(x) if isinstance(x, float) else x, params)
        # A mask shaped like an Equinox model is callable too, but it is not a leaf.
        if callable(mask) and jax.tree_util.all_leaves([mask]):
            mask = mask(params)
        flags = _spread("mask", True if mask is None else mask, params)
        trainable = _trainable(params)
        positions = []
        for position, (leaf, flag) in enumerate(zip(jax.tree.leaves(params), flags, strict=True)):
            if not isinstance(flag, bool | np.bool_ | None):
                raise TypeError(f"mask must hold one Python bool for each leaf, got {flag!r}.")
            if flag and trainable[position] and eqx.is_inexact_array(leaf) and leaf.size:
                if jnp.iscomplexobj(leaf):
                    raise TypeError(
                        "Complex parameters cannot be perturbed. Store their real and imaginary "
                        "parts as two leaves, or leave them out with mask=."
                    )
                positions.append(position)
        if not positions:
            raise ValueError(
                "There is nothing to perturb: the first argument must hold a float array, "
                "and mask must select one."
            )
        return cls(params, positions)

    def leaves(self) -> Leaves:
        """The selected leaves."""
        leaves = jax.tree.leaves(self.tree)
        return [jnp.asarray(leaves[position]) for position in self.positions]

    def replace(self, selected: Leaves) -> PyTree:
        """The tree with new values for the selected leaves."""
        return self._fill(jax.tree.leaves(self.tree), selected)

    def only(self, selected: Leaves) -> PyTree:
        """The tree with these values for the selected leaves, and `None` for the others."""
        return self._fill([None] * len(jax.tree.leaves(self.tree)), selected)

    def gradient(self, selected: Leaves, others: PyTree = None) -> PyTree:
        """A gradient tree. Other float arrays take `others`, or zeros; the rest take `None`."""
        leaves = jax.tree.leaves(self.tree)
        rest = _spread("updates", others, self.tree)
        for position, leaf in enumerate(leaves):
            if rest[position] is None and eqx.is_inexact_array(leaf):
                rest[position] = None if position in self.positions else jnp.zeros_like(leaf)
        return self._fill(rest, selected)

    def radii(self, radius: PyTree, step: Any) -> Leaves:
        """The radius of each selected leaf at this step."""
        spread = _spread("radius", radius, self.tree)
        radii = []
        for position, leaf in zip(self.positions, self.leaves(), strict=True):
            value = spread[position]
            value = value(step) if callable(value) else value
            check_radius(value)
            if jnp.shape(value) not in ((), leaf.shape):
                raise ValueError(
                    f"radius must be one number for a leaf, or an array of its shape {leaf.shape}, "
                    f"got shape {jnp.shape(value)}."
                )
            radii.append(jnp.asarray(value, working_dtype(leaf)))
            _warn_if_lost(radii[-1], leaf)
        return radii

    def _fill(self, leaves: list[Any], selected: Leaves) -> PyTree:
        for position, leaf in zip(self.positions, selected, strict=True):
            leaves[position] = leaf
        return jax.tree.unflatten(jax.tree.structure(self.tree), leaves)


def check_radius(value: Any) -> None:
    """Raise unless one radius is positive and finite, as far as can be known yet."""
    if is_traced(value):
        return
    is_number = eqx.is_array_like(value) and not isinstance(value, bool | complex)
    if not is_number or not np.all(np.isfinite(value) & (np.asarray(value) > 0)):
        raise ValueError(f"radius must be positive and finite, or a schedule, got {value!r}.")


def _trainable(params: PyTree) -> list[bool]:
    """For each leaf, false if it is a Flax NNX model's statistic, counter or other state."""
    nnx = sys.modules.get("flax.nnx")
    everything = [True] * len(jax.tree.leaves(params))
    if nnx is None:
        return everything
    nodes = jax.tree.leaves(params, is_leaf=lambda node: isinstance(node, nnx.Variable))
    # Variables with no `Param` among them were picked out on purpose.
    if not any(isinstance(node, nnx.Param) for node in nodes):
        return everything
    return [
        isinstance(node, nnx.Param) or not isinstance(node, nnx.Variable)
        for node in nodes
        for _ in jax.tree.leaves(node)
    ]


def _warn_if_lost(radius: jax.Array, leaf: jax.Array) -> None:
    # Narrower floats are rounded at random, which keeps any radius on average.
    if leaf.dtype != radius.dtype or is_traced(radius, leaf):
        return
    lost = jnp.any((leaf + radius == leaf) & jnp.isfinite(leaf))
    if not is_traced(lost) and lost:
        warnings.warn(
            f"radius is too small to change some {leaf.dtype} parameters, so their estimates "
            "are meaningless. Raise it, or rescale the parameters.",
            stacklevel=2,
        )


def _spread(name: str, prefix: PyTree, params: PyTree) -> list[Any]:
    """One entry of `prefix` for each leaf of `params`."""
    entries, structure = jax.tree.flatten(prefix, is_leaf=lambda entry: entry is None)
    try:
        subtrees = structure.flatten_up_to(params)  # type: ignore[attr-defined]
    except ValueError as error:
        raise ValueError(
            f"{name} must have the structure of the parameters, or of their outer levels. {error}"
        ) from None
    return [
        entry
        for entry, subtree in zip(entries, subtrees, strict=True)
        for _ in jax.tree.leaves(subtree)
    ]
