"""One seed's run of an outside solver, on the instance that the other methods meet."""

import contextlib
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Key, PRNGKeyArray

from randjax import sampling
from randjax.cache.functions import cached_jit
from randjax.cache.memory import remembered
from randjax.core.evaluation import host_seed, stream_key
from randjax.core.solver import Solver
from randjax.core.task import read_task
from randjax.experiments.grid.cells import MEASURES
from randjax.experiments.grid.grid import Protocol
from randjax.experiments.running.jobs import join_numbers, split_numbers
from randjax.experiments.running.solver_adapter import Observe, SolverAdapter
from randjax.experiments.running.trial import score_points
from randjax.objectives.caller import Caller
from randjax.objectives.objective import Objective
from randjax.objectives.request import Request
from randjax.problems import Instance, Noise
from randjax.variables.layout import Layout


def run_solver_trial(
    instance: Instance,
    solver: Solver,
    noise: Noise | None,
    keys: Key[Array, " 3"],
    protocol: Protocol,
    dim: int,
) -> dict[str, Any]:
    """As `run_trial`, but on the host whatever the problem."""
    if instance.constraints is not None:
        raise ValueError(f"The outside solver {solver.name} cannot be given constraints.")
    marks = protocol.marks(dim).tolist()
    with jax.enable_x64(True) if instance.black_box else contextlib.nullcontext():
        task, layout, _ = read_task(instance.x0, instance.bounds, instance.scale, marks[-1])
        adapter = SolverAdapter(task, marks, protocol.record)
    solver_key, noise_key = sampling.split(keys[1], 2)
    fn = instance.objective(noise)
    rng = np.random.default_rng(host_seed(solver_key))
    # Common random numbers take away the problem's own noise, but not what is added.
    is_steady = solver.replications is not None and noise is None
    if instance.black_box:
        caller = Caller(fn, (), layout, host_seed(noise_key))
        caller.stream_seed = host_seed(stream_key(noise_key))
        with caller.running():
            observe = functools.partial(_call_black_box, caller, task.dtype)
            status = adapter.run(solver, observe, rng, noisy=caller.noisy and not is_steady)
    else:
        objective = Objective(fn)
        compiled = _compile(objective, layout, noise_key)
        status = adapter.run(solver, compiled, rng, noisy=objective.noisy and not is_steady)

    def score(points: list[Any]) -> dict[str, Any]:
        scorer = _score if instance.black_box else cached_jit(_score)
        return scorer(instance, layout, np.array(points, task.dtype), keys[2], protocol.repeats)

    recorded = {name: np.array(row) for name, row in adapter.recorded.items()}
    if wanted := [name for name in MEASURES if f"{name}_at_lowest" in recorded]:
        at_lowest = score(adapter.lowest_points)
        recorded |= {f"{name}_at_lowest": at_lowest[name] for name in wanted}
    return {
        **score(adapter.points),
        "recorded": recorded,
        "spent": adapter.spent,
        "status": int(status),
    }


def _call_black_box(
    caller: Caller, dtype: Any, x: Float[np.ndarray, " d"], index: int, stream: int
) -> float:
    found: dict[int, float | None] = {}
    caller.evaluate(Request(x.astype(dtype)[None], [index], [index], [stream]), found.__setitem__)
    return np.nan if found[0] is None else found[0]


def _compile(objective: Objective, layout: Layout, key: PRNGKeyArray) -> Observe:
    numbers, skeleton = split_numbers((objective, layout, jax.random.key_data(key)))
    evaluate = remembered(_evaluator, skeleton, str(jax.random.key_impl(key)))
    numbers = jax.device_put(numbers)
    return lambda x, *place: float(evaluate(numbers, x.astype(layout.dtype), np.array(place, "i4")))


def _evaluator(skeleton: Hashable, key_kind: str) -> Callable[..., Any]:
    """All the seeds of a cell share it, since only their numbers differ."""

    def evaluate(numbers: list[Any], x: Float[Array, " d"], place: Int[Array, " 2"]) -> Array:
        objective, layout, words = join_numbers(numbers, skeleton)
        (index, stream), root = place, jax.random.wrap_key_data(words, impl=key_kind)
        # Indices are positive, so no fresh key is that of a stream.
        key = sampling.fold_in(root, jnp.where(stream < 0, index, -1 - stream).astype(jnp.uint32))
        return objective(layout.unflatten(x), key, index, sampling.fold_in(root, index))

    return jax.jit(evaluate)


def _score(
    instance: Instance, layout: Layout, points: Any, key: PRNGKeyArray, repeats: int
) -> dict[str, Any]:
    return score_points(instance, lambda i: layout.unflatten(points[i]), len(points), key, repeats)
