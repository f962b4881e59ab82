"""The pytrees that pass between a user's loop and a method."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int, PyTree

from randjax.core.layout import Layout
from randjax.core.task import Task


class Batch(eqx.Module):
    """Points to evaluate. Their number, `b`, is the same at every step of a run.

    Attributes:
        x: The points along a leading axis: in `x0`'s structure for users, flat for hooks.
        mask: The rows that count. The others hold feasible points and their values are ignored.
            `propose` may leave it out; `ask` always fills it in.
        groups: Rows with the same number, from 0 to `b - 1`, share their random numbers.
            With `None`, no rows do.
        memo: Whatever `propose` wants `update` to know, such as the direction that it drew.
    """

    x: PyTree[Float[Array, "b ..."]]
    mask: Bool[Array, " b"] = eqx.field(default=None, kw_only=True)
    groups: Int[Array, " b"] | None = eqx.field(default=None, kw_only=True)
    memo: Any = eqx.field(default=None, kw_only=True)
    # False if the run ends before all the rows that the method asked for are evaluated.
    _whole: Bool[Array, ""] | bool = eqx.field(default=True, kw_only=True, repr=False)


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
