"""A stored local search from before the warm-up was a method of its own."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from randjax.algorithms.shared.migration import warmed_up
from randjax.algorithms.shared.stored import restored
from randjax.algorithms.trust_region import streams as sharing
from randjax.algorithms.trust_region.blocks import TrustRegionState
from randjax.algorithms.trust_region.requests import with_request
from randjax.algorithms.trust_region.search import ADVANCE, CENTRE, LocalSearch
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
    part = jax.tree.map(lambda leaf: leaf[: len(like.local.start)] if leaf.ndim else leaf, task)
    state = state._replace(local=local_search(stored, like.local, part))
    return warmed_up(fresh, state, stored[".method.scale"], task)


def noise_estimate(stored: Stored, dtype: Any) -> NoiseEstimate:
    """What the stored search knew of the noise. It kept the share of ties, and no count."""
    gap, share, rounded = (
        stored[f".method.local.noise.{n}"] for n in ("gap", "agreement", "coarse")
    )
    numbers = jnp.array([gap, gap, 2, share > 0.1], dtype)
    return NoiseEstimate(*numbers, jnp.asarray(rounded))  # type: ignore[call-arg]


def local_search(stored: Stored, like: LocalSearch, task: Task) -> LocalSearch:
    """The stored region, with its archive and its plan. A half-measured request begins again."""

    def read(name: str, dtype: Any = like.start.dtype) -> Any:
        return jnp.asarray(stored[f".method.local.{name}"], dtype)

    path, rows = ".method.local.region", np.arange(len(like.region.asked))
    region = restored(like.region, stored, path)
    region = region._replace(
        value=read("region.level"),
        hidden=read("region.halted", jnp.int32),
        asked=region.asked[rows % len(region.asked)],
        promised=region.promised[rows % len(region.promised)],
        width=like.region.width,
        constrained=restored(like.region.constrained, stored, f"{path}.aim"),
    )
    verdict = jnp.where(read("noise.shared", bool), sharing.SHARED, like.streams.verdict)
    local = like._replace(
        start=read("search.start"),
        scale=read("search.axes.step"),
        region=region,
        noise=noise_estimate(stored, like.start.dtype),
        streams=like.streams._replace(verdict=verdict, imbalance=read("noise.imbalance")),
        repeats=read("noise.repeats", jnp.int32),
        measuring=jnp.int32(ADVANCE if np.isfinite(region.value) else CENTRE),
        points=read("points"),
    )
    return with_request(local._replace(poll=None), task)._replace(poll=like.poll)
