"""Fitness shaping: scores that stand in for the probes' values, so that no outlier dominates."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

_Values = Float[Array, " n"]


def shape(name: str | None, values: _Values) -> _Values:
    """The scores of the finite values, among themselves. The others stay non-finite."""
    if name is None:
        return values
    finite = jnp.isfinite(values)
    return jnp.where(finite, SHAPINGS[name](values, finite), jnp.nan)


def _rank(values: _Values, finite: Bool[Array, " n"]) -> _Values:
    """Ranks scaled to [−½, ½]. Equal values share their mean rank, so a plateau has no slope."""
    ordered = jnp.sort(jnp.where(finite, values, jnp.inf))
    below, through = (jnp.searchsorted(ordered, values, side) for side in ("left", "right"))
    count = jnp.sum(finite, dtype=below.dtype)
    above = count - through
    return (below - above).astype(values.dtype) / (2 * jnp.maximum(count - 1, 1)).astype(
        values.dtype
    )


def _standardize(values: _Values, finite: Bool[Array, " n"]) -> _Values:
    """Values less their mean, over their standard deviation; zeros if they are all equal."""
    # Mapping to [0, 1] first keeps squares from overflowing, and equal values exactly equal.
    # A sixteenth of any range is finite, and so large a divisor still has a normal reciprocal.
    spread = values / 16 - jnp.min(values, where=finite, initial=jnp.inf) / 16
    widest = jnp.max(spread, where=finite, initial=0)
    unit = jnp.where(finite, spread / widest, 0)
    scores = (unit - jnp.mean(unit, where=finite)) / jnp.std(unit, where=finite)
    return jnp.where(widest > 0, scores, 0)


SHAPINGS: dict[str, Callable[[_Values, Bool[Array, " n"]], _Values]] = {
    "rank": _rank,
    "standardize": _standardize,
}
