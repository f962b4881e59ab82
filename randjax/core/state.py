"""The pytrees that pass between a user's loop and a method."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree, UInt32

from randjax.core.constraints.feasible_set import FeasibleSet
from randjax.core.recent_values import RecentValues
from randjax.core.task import Task
from randjax.variables.layout import Layout


class Guide(NamedTuple):
    """How a method wants its points repaired under constraints.

    A point p moves to the feasible `p + metric @ z` with the shortest z, within `lower` and
    `upper`. With the inverse root of a model's Hessian, that takes the model's minimum to its
    constrained one.
    """

    metric: Float[Array, "d d"]
    lower: Float[Array, " d"]
    upper: Float[Array, " d"]

    @classmethod
    def plain(cls, task: Task) -> "Guide":
        """Distances in units of the scale, anywhere within the bounds."""
        return cls(jnp.diag(task.scale), task.lower, task.upper)


class Batch(eqx.Module):
    """Points to evaluate. Their number, `b`, is the same at every step of a run.

    Attributes:
        x: The points along a leading axis: in `x0`'s structure for users, flat for hooks.
        mask: The rows that count. The others hold feasible points and their values are ignored.
            `propose` may leave it out; `ask` always fills it in.
        groups: Rows with the same number, from 0 to `b - 1`, share their random numbers.
            With `None`, no rows do.
        streams: A row with a number from 0 up gets the same random numbers as every other row
            of the run with that number, whatever the batch. A row with -1 is left to `groups`.
        memo: Whatever `propose` wants `update` to know, such as the direction that it drew.
        guide: What `propose` may say about the repair of its points, under constraints.
        distance: In `update` under constraints, how far each point was moved in the guide's
            metric. Otherwise `None`.
    """

    x: PyTree[Float[Array, "b ..."]]
    mask: Bool[Array, " b"] = eqx.field(default=None, kw_only=True)
    groups: Int[Array, " b"] | None = eqx.field(default=None, kw_only=True)
    streams: Int[Array, " b"] | None = eqx.field(default=None, kw_only=True)
    memo: Any = eqx.field(default=None, kw_only=True)
    guide: Guide | None = eqx.field(default=None, kw_only=True)
    distance: Float[Array, " b"] | None = eqx.field(default=None, kw_only=True)
    # False if the run ends before all the rows that the method asked for are evaluated.
    _whole: Bool[Array, ""] | bool = eqx.field(default=True, kw_only=True, repr=False)
    # The flat points as `ask` gave them, so that `tell` can refuse others.
    _asked: Float[Array, "b d"] | None = eqx.field(default=None, kw_only=True, repr=False)
    # The flat points, where `x` does not determine them.
    _flat: Float[Array, "b d"] | None = eqx.field(default=None, kw_only=True, repr=False)
    # The rows that the method asked for, and that get a value without an evaluation.
    _free: Bool[Array, " b"] | None = eqx.field(default=None, kw_only=True, repr=False)

    def cost(self) -> Int[Array, ""]:
        """In `update`, the evaluations spent. A known or infeasible point costs none."""
        return jnp.sum(
            self.mask if self._free is None else self.mask & ~self._free, dtype=jnp.int32
        )

    def repaired_as(self, outer: "Batch") -> "Batch":
        """For a wrapper: its inner method's batch, moved as the first rows of its own were."""
        if outer.distance is None:
            return self
        size = len(self.mask)
        return dataclasses.replace(self, x=outer.x[:size], distance=outer.distance[:size])


@dataclasses.dataclass(frozen=True)
class Origin:
    """The method that made a state, so that a stored state can be brought up to date.

    Only the revisions count in comparisons, so new hyperparameter values never recompile.
    """

    revisions: tuple[tuple[str, int], ...]
    algorithm: Any = dataclasses.field(default=None, compare=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return Origin, (self.revisions,)  # A method may hold functions that cannot be pickled.


class State(eqx.Module):
    """A run between two steps.

    Attributes:
        method: The method's own state, as its hooks made it.
        task: The start, bounds, scale and budget.
        evaluations: The evaluations counted so far.
        steps: The batches told so far.
        best_x: The flat point of the lowest finite value seen, or the start.
        best_value: That value, or `inf`. Under noise it is the luckiest draw.
        limit: The count at which `ask` masks every row.
        start_value: The lowest value seen at `task.x0`, or `inf`. `None` in a wrapper's inner run.
    """

    method: Any
    task: Task
    evaluations: Int[Array, ""]
    steps: Int[Array, ""]
    best_x: Float[Array, " d"]
    best_value: Float[Array, ""]
    limit: Int[Array, ""]
    _idle_steps: Int[Array, ""] = eqx.field(repr=False)
    _layout: Layout = eqx.field(repr=False)
    start_value: Float[Array, ""] | None = None
    # The words of the key from which the run's shared streams come.
    _stream_seed: UInt32[Array, " words"] | None = eqx.field(default=None, repr=False)
    _origin: Origin | None = eqx.field(default=None, static=True, repr=False)
    _recall: RecentValues | None = eqx.field(default=None, repr=False)
    _constraints: FeasibleSet | None = eqx.field(default=None, repr=False)


# State files name each leaf by its field, so those names stay. Drivers use these functions.


def layout_of(state: State) -> Layout:
    """What turns the run's flat points into `x0`'s structure."""
    return state._layout


def origin_of(state: State) -> Origin | None:
    """The method that made the state. A wrapper's inner run has none."""
    return state._origin


def screening_of(batch: Batch) -> tuple[Bool[Array, ""] | bool, Bool[Array, " b"] | None]:
    """Whether the budget covers the whole batch, and which of its rows are free."""
    return batch._whole, batch._free


def with_screening(batch: Batch, whole: Any, free: Any, flat: Any) -> Batch:
    """Undo `screening_of` for a batch that was taken apart, given its `flat` points if needed."""
    return dataclasses.replace(batch, _whole=whole, _free=free, _flat=flat)


def flat_points(state: State, batch: Batch) -> Float[Array, "b d"]:
    """The coordinates of a batch that `ask` returned."""
    return state._layout.flatten_rows(batch.x) if batch._flat is None else batch._flat


def safe_points(
    state: State, x: Float[Array, "b d"], mask: Bool[Array, " b"]
) -> Float[Array, "b d"]:
    """`x` with a feasible point in each masked row, since a program evaluates those too."""
    return x if state._constraints is None else jnp.where(mask[:, None], x, state.best_x[None])


class Info(eqx.Module):
    """What one step did.

    Attributes:
        values: The batch's values, with `inf` for masked and non-finite ones.
        evaluations: The evaluations counted so far.
        best_value: The lowest finite value seen so far, or `inf`.
        done: The budget is spent or the method has converged, so further steps change nothing.
    """

    values: Float[Array, " b"]
    evaluations: Int[Array, ""]
    best_value: Float[Array, ""]
    done: Bool[Array, ""]
