"""One seed's run of an outside solver, on the instance that the other methods meet."""

import contextlib
import functools
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Key, PRNGKeyArray

from randjax import sampling
from randjax.core.calls.caller import Caller
from randjax.core.calls.request import Request
from randjax.core.evaluation import host_seed
from randjax.core.layout import Layout
from randjax.core.objective import Objective
from randjax.core.solver import Solver
from randjax.core.task import read_task
from randjax.experiments.grid.grid import Protocol
from randjax.experiments.running.jobs import join_numbers, split_numbers
from randjax.experiments.running.referee import Referee
from randjax.experiments.running.trial import score_points
from randjax.problems import Instance, Noise


def run_solver_trial(
    instance: Instance,
    solver: Solver,
    noise: Noise | None,
    keys: Key[Array, " 3"],
    protocol: Protocol,
) -> dict[str, Any]:
    """As `run_trial`, but on the host whatever the problem."""
    with jax.enable_x64(True) if instance.black_box else contextlib.nullcontext():
        task, layout, _ = read_task(instance.x0, instance.bounds, instance.scale, protocol.budget)
        referee = Referee(task, protocol.marks.tolist(), protocol.record)
    solver_key, noise_key = sampling.split(keys[1], 2)
    fn = instance.objective(noise)
    rng = np.random.default_rng(host_seed(solver_key))
    if instance.black_box:
        caller = Caller(fn, (), layout, host_seed(noise_key))
        with caller.running():
            observe = functools.partial(_call_black_box, caller, task.dtype)
            status = referee.run(solver, observe, rng, noisy=caller.noisy)
    else:
        objective = Objective(fn)
        compiled = _compile(objective, layout, noise_key)
        status = referee.run(solver, compiled, rng, noisy=objective.noisy)
    points = np.array(referee.points, task.dtype)
    score = _score if instance.black_box else eqx.filter_jit(_score)
    return {
        **score(instance, layout, points, keys[2], protocol.repeats),
        "recorded": {name: np.array(row) for name, row in referee.recorded.items()},
        "spent": referee.spent,
        "status": int(status),
    }


def _call_black_box(caller: Caller, dtype: Any, x: Float[np.ndarray, " d"], index: int) -> float:
    found: dict[int, float] = {}
    caller.evaluate(Request(x.astype(dtype)[None], [index], [index]), found.__setitem__)
    return found[0]


def _compile(objective: Objective, layout: Layout, key: PRNGKeyArray) -> Callable[..., float]:
    numbers, skeleton = split_numbers((objective, layout, jax.random.key_data(key)))
    evaluate = _evaluator(skeleton, str(jax.random.key_impl(key)))
    numbers = jax.device_put(numbers)
    return lambda x, index: float(evaluate(numbers, x.astype(layout.dtype), np.int32(index)))


@functools.lru_cache(maxsize=64)
def _evaluator(skeleton: Hashable, key_kind: str) -> Callable[..., Any]:
    """All the seeds of a cell share it, since only their numbers differ."""

    def evaluate(numbers: list[Any], x: Float[Array, " d"], index: Array) -> Array:
        objective, layout, words = join_numbers(numbers, skeleton)
        key = sampling.fold_in(jax.random.wrap_key_data(words, impl=key_kind), index)
        return objective(layout.unflatten(x), key, index)

    return jax.jit(evaluate)


def _score(
    instance: Instance, layout: Layout, points: Any, key: PRNGKeyArray, repeats: int
) -> dict[str, Any]:
    return score_points(instance, lambda i: layout.unflatten(points[i]), len(points), key, repeats)
