"""The options that `value_and_grad` and the optax transformation share, checked."""

import dataclasses

import jax
from jax.sharding import Mesh
from jaxtyping import PyTree

from randjax.checks.fields import whole_number
from randjax.checks.names import unknown_name
from randjax.gradients.directions import MOST_DIRECTIONS
from randjax.gradients.estimators import as_estimator
from randjax.gradients.interface import Estimator, Leaves, dimension
from randjax.gradients.parameters import check_radius
from randjax.gradients.population import Devices, read_devices
from randjax.gradients.shaping import SHAPINGS

# How many probes each kind of difference makes along a direction: at +Δ, then at −Δ.
SIDES = {"two-sided": 2, "one-sided": 1, "one-point": 1}


@dataclasses.dataclass(frozen=True)
class Plan:
    """The static settings of an estimate."""

    estimator: Estimator
    directions: int | None
    difference: str
    shaping: str | None
    common_noise: bool
    batch_size: int | None
    mesh: Mesh | None
    exact_value: bool

    def count(self, leaves: Leaves) -> int:
        """The number of directions."""
        count = self.directions or self.estimator.design(dimension(leaves)).pairs
        if count >= MOST_DIRECTIONS:
            raise ValueError(
                f"Cannot sweep {count} axes. Set directions=, or use estimator='spsa'."
            )
        if count == 1 and self.shaping and self.difference == "one-point":
            raise ValueError(
                f"shaping={self.shaping!r} compares probes, and there is only one. Raise "
                "directions, or use another difference."
            )
        return count


def make_plan(
    *,
    estimator: Estimator | str,
    radius: PyTree,
    directions: int | None,
    difference: str,
    shaping: str | None,
    common_noise: bool,
    batch_size: int | None,
    devices: Devices,
    exact_value: bool,
) -> Plan:
    """Check the options, and say what is wrong with any."""
    for entry in jax.tree.leaves(radius):
        if not callable(entry):
            check_radius(entry)
    if difference not in SIDES:
        raise ValueError(unknown_name("difference", difference, SIDES))
    if shaping is not None and shaping not in SHAPINGS:
        raise ValueError(unknown_name("shaping", shaping, SHAPINGS))
    if directions is not None:
        directions = whole_number("directions", directions, at_least=1)
        if directions >= MOST_DIRECTIONS:
            raise ValueError(f"directions must be below 2**30, got {directions}.")
    if batch_size is not None:
        batch_size = whole_number("batch_size", batch_size, at_least=1)
    return Plan(
        as_estimator(estimator),
        directions,
        difference,
        shaping,
        common_noise,
        batch_size,
        read_devices(devices),
        exact_value,
    )
