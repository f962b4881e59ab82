"""The markers of one `x0`, joined so that a thousand of one kind cost little more than one."""

import functools
import itertools
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from randjax.checks.fields import is_traced
from randjax.variables.markers.choice import Choice
from randjax.variables.markers.marker import Marker
from randjax.variables.slots import Slot


@jax.tree_util.register_pytree_with_keys_class
class MarkerTable(Mapping[int, Marker]):
    """Each marked leaf's marker, by the leaf's place in `x0`.

    Markers that differ only in their numbers form a group, which is held as one flat marker. So
    the arrays that a program carries, and the operations that decode a point, grow with the
    groups and not with the leaves.

    Attributes:
        groups: The slots of each group.
        joined: Each group's marker. That of a single leaf keeps its shape.
    """

    def __init__(
        self, groups: Sequence[tuple[Slot, ...]] = (), joined: Sequence[Marker] = ()
    ) -> None:
        self.groups, self.joined = tuple(groups), tuple(joined)

    @classmethod
    def of(cls, slots: Sequence[Slot], markers: Mapping[int, Marker]) -> Self:
        """Join markers that have been cast to their slots' precision."""
        kinds: dict[Hashable, list[Slot]] = {}
        for slot in slots:
            if (marker := markers.get(slot.leaf)) is not None:
                # Each choice has options of its own, so it stays alone.
                kind = slot.leaf if isinstance(marker, Choice) else jax.tree.structure(marker)
                kinds.setdefault((kind, slot.dtype), []).append(slot)
        groups = [tuple(group) for group in kinds.values()]
        return cls(groups, [jax.tree.map(_join, *(markers[s.leaf] for s in g)) for g in groups])

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Marker]], Any]:
        keys = (jax.tree_util.DictKey(group[0].leaf) for group in self.groups)
        return list(zip(keys, self.joined, strict=True)), self.groups

    def tree_flatten(self) -> tuple[tuple[Marker, ...], Any]:
        return self.joined, self.groups

    @classmethod
    def tree_unflatten(cls, groups: Any, joined: Any) -> Self:
        return cls(groups, joined)

    def __len__(self) -> int:
        return sum(map(len, self.groups))

    def __iter__(self) -> Iterator[int]:
        return iter(sorted(self._places))

    def __contains__(self, leaf: object) -> bool:
        return leaf in self._places

    def __getitem__(self, leaf: int) -> Marker:
        i, part = self._places[leaf]
        return self.joined[i] if part is None else jax.tree.map(part.of, self.joined[i])

    def by_group(self) -> Iterator[tuple[tuple[Slot, ...], Marker]]:
        """Each group's slots with its joined marker, whose type and options are theirs."""
        return zip(self.groups, self.joined, strict=True)

    def decode(self, flat: Any) -> dict[int, Any]:
        """The value of each marked leaf at flat points."""
        xp: Any = np if isinstance(flat, np.ndarray) else jnp
        values = {}
        for group, marker in self.by_group():
            first = group[0]
            if len(group) == 1:
                values[first.leaf] = marker.decode(first.of(flat).astype(first.dtype))
                continue
            parts = [flat[..., start:stop] for start, stop in _stretches(group)]
            decoded = marker.decode(xp.concatenate(parts, axis=-1).astype(first.dtype))
            for slot in group:
                value = self._places[slot.leaf][1].of(decoded)
                values[slot.leaf] = value[()] if isinstance(value, np.ndarray) else value
        return values

    @functools.cached_property
    def _places(self) -> dict[int, tuple[int, Any]]:
        """Each leaf's group, and its slot in the joined marker, or `None` if it is alone."""
        places = {}
        for i, group in enumerate(self.groups):
            ends = itertools.accumulate((slot.stop - slot.start for slot in group), initial=0)
            for slot, (start, stop) in zip(group, itertools.pairwise(ends), strict=True):
                part = slot._replace(start=start, stop=stop) if len(group) > 1 else None
                places[slot.leaf] = i, part
        return places


def _join(*arrays: Any) -> Any:
    xp: Any = jnp if is_traced(arrays) else np
    return arrays[0] if len(arrays) == 1 else xp.concatenate([xp.ravel(a) for a in arrays])


def _stretches(slots: Sequence[Slot]) -> list[tuple[int, int]]:
    """Where these slots lie in the flat vector, with neighbours taken together."""
    found: list[tuple[int, int]] = []
    for slot in slots:
        start = found.pop()[0] if found and found[-1][1] == slot.start else slot.start
        found.append((start, slot.stop))
    return found
