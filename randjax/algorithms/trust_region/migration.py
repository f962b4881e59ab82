"""A stored local search from before the warm-up was a method of its own."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from randjax.algorithms.shared.migration import warmed_up
from randjax.algorithms.shared.stored import restored
from randjax.algorithms.trust_region import region as regions
from randjax.algorithms.trust_region import streams as sharing
from randjax.algorithms.trust_region.blocks import TrustRegionState
from randjax.algorithms.trust_region.search import ADVANCE, LocalSearch
from randjax.algorithms.warm_up import WarmUpState
from randjax.core.noise import NoiseEstimate
from randjax.core.task import Task

Stored = Mapping[str, np.ndarray]


def from_first_revision(stored: Stored, fresh: Any, task: Task) -> Any:
    """The stored sweep and its search go on."""
    like: TrustRegionState = fresh.inner if isinstance(fresh, WarmUpState) else fresh
    names = {"value": "level", "swept_value": "swept_level", "steps": "scale"}
    renamed = {f".method.{new}": stored[f".method.{old}"] for new, old in names.items()}
    state = restored(like._replace(local=None), {**stored, **renamed}, ".method")  # type: ignore[arg-type]
    state = state._replace(local=local_search(stored, like.local))
    return warmed_up(fresh, state, stored[".method.scale"], task)


def noise_estimate(stored: Stored, dtype: Any) -> NoiseEstimate:
    """What the stored search knew of the noise. It kept the share of ties, and no count."""
    gap, share, rounded = (
        stored[f".method.local.noise.{n}"] for n in ("gap", "agreement", "coarse")
    )
    numbers = jnp.array([gap, gap, 2, share > 0.1], dtype)
    return NoiseEstimate(*numbers, jnp.asarray(rounded))  # type: ignore[call-arg]


def local_search(stored: Stored, like: LocalSearch) -> LocalSearch:
    """The stored region and archive. The next update fits a model to them and plans afresh."""

    def read(name: str, dtype: Any = like.start.dtype) -> Any:
        return jnp.asarray(stored[f".method.local.{name}"], dtype)

    names = "centre", "frame", "inverse", "variances"
    region = like.region._replace(
        value=read("region.level"),
        archive=restored(like.region.archive, stored, ".method.local.region.archive"),
        hidden=read("region.halted", jnp.int32),
        **{name: read(f"region.{name}") for name in names},
    )
    verdict = jnp.where(read("noise.shared", bool), sharing.SHARED, like.streams.verdict)
    local = like._replace(
        start=read("search.start"),
        scale=read("search.axes.step"),
        region=regions.unplanned(region),
        noise=noise_estimate(stored, like.start.dtype),
        streams=like.streams._replace(verdict=verdict, imbalance=read("noise.imbalance")),
        repeats=read("noise.repeats", jnp.int32),
        points=read("points"),
    )
    request = like.request._replace(points=like.request.points.at[0].set(region.centre))
    if not np.isfinite(region.value):  # It has yet to measure its centre.
        return local._replace(request=request)
    request = request._replace(wanted=jnp.zeros_like(request.wanted))
    return local._replace(request=request, measuring=jnp.int32(ADVANCE))
