"""The compiled driver on a mesh of devices, where JAX's types record how each value is spread.

Methods are written without such types: a state starts out alike on every device and then differs.
So a run is traced with that bookkeeping off, and its result is given the right type.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec

from randjax.compiler.batcher import varying
from randjax.compiler.batcher.varying import mesh_of
from randjax.core.result import Result
from randjax.drivers.plan import Plan
from randjax.drivers.traced import loop
from randjax.drivers.traced.objective import trace_objective
from randjax.objectives.objective import Objective

_WHOLE = PartitionSpec()


def run(plan: Plan, objective: Objective) -> Result:
    """`loop.run`, whatever mesh its arguments are on."""
    mesh = mesh_of(plan, objective)
    if mesh is not None and mesh.explicit_axes:
        automatic = functools.partial(jax.sharding.auto_axes, out_sharding=_WHOLE)
        explicit: Any = _Explicit(objective, mesh.explicit_axes)
        with jax.sharding.use_abstract_mesh(mesh):
            return _on_arrays(automatic, lambda plan: loop.run(plan, explicit), plan)
    if mesh is not None and mesh.manual_axes and (axes := _varying_axes(plan, objective)):
        untyped: Any = _Untyped(objective, axes)
        return varying.declare(loop.run(varying.forget(plan), untyped), axes)
    return loop.run(plan, trace_objective(plan, objective))


class _Wrapped(eqx.Module):
    objective: Objective

    def __getattr__(self, name: str) -> Any:
        return getattr(self.objective, name)


class _Explicit(_Wrapped):
    """An objective that sees explicit axes again, like the values that it closes over."""

    axes: tuple[Any, ...] = eqx.field(static=True)

    def __call__(self, *arguments: Any) -> Any:
        explicit = functools.partial(jax.sharding.explicit_axes, axes=self.axes, in_sharding=_WHOLE)
        return _on_arrays(explicit, self.objective, *arguments)


class _Untyped(_Wrapped):
    """An objective that sees its arguments as varying along `axes`, and hides that its value is."""

    axes: frozenset[Any] = eqx.field(static=True)

    def __call__(self, *arguments: Any) -> Any:
        return varying.forget(self.objective(*varying.declare(arguments, self.axes)))


def _on_arrays(transform: Callable[..., Any], fn: Callable[..., Any], *arguments: Any) -> Any:
    """`transform(fn)(*arguments)`, where leaves that are not arrays pass by."""
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    passed: list[Any] = []

    def inner(arrays: Any) -> Any:
        found, other = eqx.partition(fn(*eqx.combine(arrays, rest)), eqx.is_array)
        passed.append(other)
        return found

    return eqx.combine(transform(inner)(arrays), passed[0])


def _varying_axes(plan: Plan, objective: Objective) -> frozenset[Any]:
    """The axes of a `shard_map` along which the run differs, if it keeps track of them."""
    start = plan.layout.unflatten(jnp.asarray(plan.task.x0))
    value = jax.make_jaxpr(lambda: objective(start, plan.key, plan.budget))().out_avals
    return varying.axes_of((plan, objective, value))
