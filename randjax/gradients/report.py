"""What an estimate tells about itself, on request."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from randjax.gradients.parameters import Selection


class Report(NamedTuple):
    """The probes of one estimate.

    Attributes:
        values: Each probe's value, before any shaping: a row at +Δ and, for two-sided
            differences, a row at −Δ.
        fast: Shaped like the parameters, whether the probes shared each leaf, with no perturbed
            copy of it; `None` for a leaf that is not perturbed. Only `LowRank` shares leaves.
    """

    values: Float[Array, "sides directions"]
    fast: PyTree[Bool[Array, ""]]


def make_report(selection: Selection, values: Array, fast: list[bool]) -> Report:
    """The report, given a flag for each selected leaf."""
    return Report(values, selection.only([jnp.asarray(flag) for flag in fast]))
