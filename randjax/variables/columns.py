"""Names for the coordinates of `x0`, as the columns of a table."""

import collections

import jax
import numpy as np

from randjax.variables.layout import Layout

# A table of evaluations has these columns too.
_TAKEN = ("evaluation", "value")

Variable = tuple[str, tuple[int, ...]]


def variables(layout: Layout) -> list[Variable]:
    """The name and shape of each searched leaf. Each entry of a pandas object is a leaf."""
    positions = layout.treedef.unflatten(range(layout.treedef.num_leaves))
    paths = [path for path, _ in jax.tree.leaves_with_path(positions)]
    labels, found = dict(layout.labels), list[Variable]()
    for slot in layout.slots:
        name = jax.tree_util.keystr(paths[slot.leaf], simple=True, separator=".")
        if slot.leaf in labels:
            prefix = f"{name}." if name else ""
            found += [(prefix + entry, ()) for entry in labels[slot.leaf].entries()]
        else:
            found.append((name or "x", slot.shape))
    return [(f"x.{name}" if name in _TAKEN else name, shape) for name, shape in found]


def column_names(named: list[Variable]) -> list[str]:
    """A name for each flat coordinate, such as `gain` or `offsets[1]`."""
    names = [
        f"{name}[{', '.join(map(str, index))}]" if index else name
        for name, shape in named
        for index in np.ndindex(*shape)
    ]
    # A key with a dot or a bracket in it may spell another coordinate's name.
    counts = collections.Counter(names)
    return [name if counts[name] == 1 else f"{name} #{i}" for i, name in enumerate(names)]
