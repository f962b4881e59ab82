"""The scale search as the opening of a method that needs a scale before it can begin.

The method keeps an `Opening` in the field `opening` of its state, works on the `scaled` task, and
passes its batches and states through `propose` and `update`. With `None` they change nothing.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from randjax.algorithms.shared import scale_search
from randjax.algorithms.shared.stored import restored
from randjax.compiler.control_flow import select, when
from randjax.core.state import Batch
from randjax.core.task import Task

S = TypeVar("S")

# No round begins that would take the search beyond this share of the budget.
_LARGEST_SHARE = 0.3


class Opening(NamedTuple):
    """A scale search, its next probes, and the scale so far."""

    search: scale_search.ScaleSearch
    points: Float[Array, "b d"]
    mask: Bool[Array, " b"]
    scale: Float[Array, " d"]
    spent: Float[Array, ""]


def begin(task: Task, rows: int) -> Opening | None:
    """An opening in batches of `rows`, or `None` if the user gave the whole scale."""
    if task.guessed is None:
        return None
    search = scale_search.begin(task.x0, scale_search.first_step(task), task)
    search = search._replace(pending=search.pending & jnp.repeat(_with_start(task.guessed), 2))
    return _asking(search, scale_search.plain_scale(task), jnp.zeros((), task.dtype), rows, task)


def skipped(opening: Opening | None, task: Task) -> Opening | None:
    """An opening that has found the task's own scale, for a run that began without one."""
    if opening is None:
        return None
    mask, search = jnp.zeros_like(opening.mask), scale_search.skipped(opening.search)
    return opening._replace(search=search, mask=mask, scale=task.scale)


def migrated(stored: Mapping[str, np.ndarray], fresh: Any, task: Task) -> Any:
    """The state of a revision that had no opening, and so worked with the task's own scale."""
    state = restored(fresh._replace(opening=None), stored, ".method")
    return state._replace(opening=skipped(fresh.opening, task))


def scaled(opening: Opening | None, task: Task) -> Task:
    """The task with the scale found so far."""
    return task if opening is None else task.replace(scale=opening.scale)


def propose(opening: Opening | None, batch: Batch) -> Batch:
    """The search's probes while it lasts, and then the method's own `batch`."""
    if not isinstance(opening, Opening):
        return batch
    own = batch.x, jnp.ones_like(opening.mask) if batch.mask is None else batch.mask
    points, mask = select(opening.mask[0], (opening.points, opening.mask), own)
    return Batch(points, mask=mask, groups=batch.groups, memo=batch.memo, guide=batch.guide)


def update(state: S, values: Float[Array, " b"], task: Task, start: Callable[[Task], Any]) -> S:
    """The `state` after the method's own update; or, while the search lasts, a new `start`."""

    def search_on(state: Any) -> Any:
        return _started(_recorded(state.opening, values, task), task, start)

    opening = getattr(state, "opening")  # noqa: B009
    return when(opening.mask[0], search_on, state) if isinstance(opening, Opening) else state


def _started(opening: Opening, task: Task, start: Callable[[Task], Any]) -> Any:
    return start(scaled(opening, task))._replace(opening=opening)


def _recorded(before: Opening, values: Float[Array, " b"], task: Task) -> Opening:
    def judged(both: tuple[Any, Array]) -> tuple[Any, Array]:
        assert task.guessed is not None
        search = scale_search.judge(both[0], task.guessed, task)
        return search, scale_search.found_scale(search.axes, task)

    search = scale_search.record(before.search, values)
    search, scale = when(search.done, judged, (search, before.scale))
    spent = before.spent + jnp.sum(before.mask, dtype=task.dtype)
    return _asking(search, scale, spent, len(values), task)


def _asking(
    search: scale_search.ScaleSearch, scale: Array, spent: Array, rows: int, task: Task
) -> Opening:
    cost = spent + jnp.sum(search.pending, dtype=task.dtype)
    affordable = cost <= _LARGEST_SHARE * task.budget.astype(task.dtype)
    search = search._replace(pending=search.pending & affordable)
    return Opening(search, *scale_search.request(search, rows, task), scale, spent)


def _with_start(axes: Bool[Array, " d"]) -> Bool[Array, " d+1"]:
    return jnp.concatenate([jnp.ones(1, bool), axes])
