"""The stored states of earlier revisions, in which `auto` was not yet a portfolio.

The stored answer becomes the incumbent, and the search that found it goes on as the leader.
"""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from randjax.algorithms.portfolio.state import PortfolioState
from randjax.algorithms.shared.folding import fold
from randjax.algorithms.shared.migration import warmed_up
from randjax.algorithms.shared.stored import restored
from randjax.algorithms.trust_region.migration import local_search, noise_estimate
from randjax.algorithms.warm_up import WarmUpState
from randjax.core.task import Task

Stored = Mapping[str, np.ndarray]

_EVOLVING = 2
_MODEL = ".method.local.region"


def from_earlier_revision(stored: Stored, fresh: Any, task: Task) -> Any:
    """Today's state for a stored one of revision 1 or 2."""
    state: PortfolioState = fresh.inner if isinstance(fresh, WarmUpState) else fresh
    scale = jnp.asarray(stored.get(".method.scale", task.scale), task.dtype)
    is_first = ".method.stage" not in stored
    source, x, value = (_first_answer if is_first else _second_answer)(
        stored, task.replace(scale=scale)
    )
    if not np.isfinite(value):
        return fresh
    x, value, noise = jnp.asarray(x, task.dtype), jnp.asarray(value, task.dtype), state.noise
    if f"{_MODEL}.level" in stored:
        noise = noise_estimate(stored, task.dtype)
    leader = 0 if source == _MODEL else len(state.runs) - 1
    member = state.runs[leader].state
    if source == _MODEL:
        member = member._replace(local=local_search(stored, member.local, task))
    else:
        gaussian = restored(member.gaussian, stored, f"{source}.gaussian")
        handling = member.handling._replace(noise=noise)
        member = member._replace(gaussian=gaussian, handling=handling, value=value)

    runs = [run._replace(ended=jnp.array(True)) for run in state.runs]
    runs[leader] = runs[leader]._replace(
        state=member, scale=scale, x=x, value=value, ended=jnp.array(False)
    )
    incumbent = state.incumbent._replace(
        x=x,
        value=value,
        values=jnp.full_like(state.incumbent.values, value),
        leader=jnp.int32(leader),
        runs=tuple(runs),
    )
    state = state._replace(
        runs=tuple(runs),
        incumbent=incumbent,
        noise=noise,
        active=jnp.int32(leader),
        begun=state.begun.at[leader].set(1),
        spent=jnp.asarray(stored[".evaluations"], task.dtype),
    )
    return warmed_up(fresh, state, scale, task)


def _first_answer(stored: Stored, task: Task) -> tuple[str, Any, Any]:
    """Revision 1 had evolutions only: the path of the best, the answer and its value."""
    source = (
        ".method.run"
        if stored[".method.run.level"] < stored[".method.kept.level"]
        else ".method.kept"
    )
    # Two other points could be its answer: the minimum of a final fit, and an unbeaten start.
    finish = ".method.model.finish"
    if stored.get(f"{finish}.active", False):
        if stored[f"{finish}.age"] > 0:
            return source, stored[f"{finish}.gaussian.mean"], stored[f"{finish}.level"]
    elif stored[".method.start_value"] < stored[".method.lowest_sample"]:
        return source, stored[".task.x0"], stored[".method.start_value"]
    return source, *_answer_of(source, stored, task)


def _second_answer(stored: Stored, task: Task) -> tuple[str, Any, Any]:
    """The same for revision 2, whose present search had to beat the kept one by a margin."""
    kept, evolving = stored[".method.kept.level"], stored[".method.stage"] == _EVOLVING
    margin = 0.0
    if f"{_MODEL}.level" in stored:
        noise, shared = noise_estimate(stored, task.dtype), stored[".method.local.noise.shared"]
        stochastic = bool(noise.stochastic) and not shared and not evolving
        margin = float(noise.gap) if shared or stochastic else 0.0
        # A final regression over a wide region only had to do no harm.
        is_clear = stored[f"{_MODEL}.span"] > 10 * margin and stored[f"{_MODEL}.halted"] > 0
        if stochastic and is_clear and stored[".method.finishing"]:
            margin = -margin
        if not evolving and stored[f"{_MODEL}.level"] + margin < kept:
            return _MODEL, stored[f"{_MODEL}.centre"], stored[f"{_MODEL}.level"]
    leads = evolving and stored[".method.evolution.run.level"] + margin < kept
    source = ".method.evolution.run" if leads else ".method.kept"
    return source, *_answer_of(source, stored, task)


def _answer_of(run: str, stored: Stored, task: Task) -> tuple[Array, np.ndarray]:
    return fold(jnp.asarray(stored[f"{run}.answer"], task.dtype), task), stored[f"{run}.level"]
