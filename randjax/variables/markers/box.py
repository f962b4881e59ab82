"""The bounds and scale of a task whose `x0` has markers, in the coordinates that methods see."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from randjax.checks.fields import is_traced
from randjax.variables.layout import Layout
from randjax.variables.markers.marker import Axes
from randjax.variables.markers.table import MarkerTable


class Box(NamedTuple):
    """What the markers make of the user's flat `bounds` and `scale`.

    Attributes:
        layout: With the markers' open sides closed by the bounds.
        kinds: The attributes `discrete`, `unordered` and `period` of a `Task`, where they apply.
    """

    layout: Layout
    axes: Axes
    scale: Any
    kinds: dict[str, Any]


def read_box(layout: Layout, sides: Any, scale: Any) -> Box:
    """Join each marker's range with the bounds, and convert both and the scale."""
    xp: Any = jnp if is_traced(layout.markers, sides, scale) else np
    if sides is None:
        sides = [np.full(layout.dim, side, layout.dtype) for side in (-np.inf, np.inf)]
    markers, names, axes, steps = {}, layout.names(), [], []
    for slot in layout.slots:
        lower, upper = (slot.of(side) for side in sides)
        step = np.zeros(()) if scale is None else slot.of(scale)
        if (marker := layout.markers.get(slot.leaf)) is None:
            axes.append(Axes(lower, upper))
        else:
            markers[slot.leaf] = marker = marker.within(names[slot.leaf], lower, upper)
            axes.append(marker.axes())
            step = step if scale is None else marker.step(step)
        steps.append(step)

    def join(parts: Any) -> Any:
        pairs = zip(parts, layout.slots, strict=True)
        return layout.join([xp.broadcast_to(part, slot.shape) for part, slot in pairs])

    flat, kinds = Axes(*map(join, zip(*axes, strict=True))), {}
    for kind in ("discrete", "unordered"):
        flags = [getattr(markers.get(slot.leaf), kind, False) for slot in layout.slots]
        if any(flags):
            kinds[kind] = np.repeat(flags, [slot.stop - slot.start for slot in layout.slots])
    if any(getattr(marker, "period", None) is not None for marker in markers.values()):
        kinds["period"] = flat.period
    scale = None if scale is None else join(steps)
    table = MarkerTable.of(layout.slots, markers)
    return Box(dataclasses.replace(layout, markers=table), flat, scale, kinds)
