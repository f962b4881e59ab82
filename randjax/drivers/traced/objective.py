"""The objective as a trace, by which the cache finds a whole run without tracing the method."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray, PyTree, Real

from randjax.cache.forms import on_arrays, specs_of, take_apart
from randjax.cache.functions import TracedFunction, is_staged, trace_function
from randjax.compiler.batcher.varying import mesh_of
from randjax.drivers.plan import Plan
from randjax.objectives.objective import Objective, takes_keyword
from randjax.variables.layout import Layout


class TracedObjective(eqx.Module):
    """Is called as the `Objective` that it was traced from.

    Attributes:
        arrays: Those among the objective's arguments.
        plain, with_fresh_key: The traces of a call without a fresh key, and of one with it.
    """

    arrays: list[Any]
    plain: TracedFunction
    with_fresh_key: TracedFunction | None
    noisy: bool = eqx.field(static=True)

    def __call__(
        self,
        x: PyTree,
        key: PRNGKeyArray,
        evaluation: Int[Array, ""],
        fresh_key: PRNGKeyArray | None = None,
    ) -> Real[Array, ""]:
        inputs = *self.arrays, *take_apart(x)[1], key, evaluation
        if fresh_key is None or self.with_fresh_key is None:
            return self.plain(*inputs)[0]
        return self.with_fresh_key(*inputs, fresh_key)[0]


def trace_objective(plan: Plan, objective: Objective) -> Any:
    """The objective as it is now. Under `jit` or on a mesh it is left to be traced with the run."""
    if is_staged() or mesh_of(plan, objective) is not None:
        return objective
    start, start_arrays = take_apart(((plan.layout, plan.task.x0), {}))
    x_specs, x = jax.eval_shape(on_arrays(Layout.unflatten, start), *start_arrays)
    form, arrays = take_apart(objective)
    key, evaluation = specs_of([plan.key, np.int32(0)])
    specs = *specs_of(arrays), *x_specs, key, evaluation

    def evaluate(*inputs: Any) -> Real[Array, ""]:
        given = iter(inputs)
        return form.fill(given)(x.form.fill(given), *given)

    plain, with_fresh_key = trace_function(evaluate, *specs), None
    if takes_keyword(objective.fn, "fresh_key", 1 + len(objective.args)):
        with_fresh_key = trace_function(evaluate, *specs, key)
    traced = TracedObjective(arrays, plain, with_fresh_key, objective.noisy)
    return traced if mesh_of(traced) is None else objective
