"""One seed's run and its scores, for compiled problems and black boxes alike."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, Key, PRNGKeyArray, PyTree

from randjax import sampling
from randjax.core.algorithm import Algorithm
from randjax.core.result import Result, Status
from randjax.drivers.minimize import minimize
from randjax.drivers.plan import log_spaced
from randjax.experiments.running.recording import Recording
from randjax.problems import Instance, Noise


@jax.jit
def seed_keys(key: PRNGKeyArray, seeds: Int[Array, " n"]) -> Key[Array, "n 3"]:
    """Each seed's keys for its instance, its run and its scoring."""
    return jax.vmap(lambda seed: sampling.split(sampling.fold_in(key, seed), 3))(seeds)


def run_trial(
    instance: Instance,
    algorithm: Algorithm,
    noise: Noise | None,
    keys: Key[Array, " 3"],
    *,
    budget: int,
    history: int,
    repeats: int,
    record: tuple[str, ...],
) -> dict[str, Any]:
    """Minimise `instance`, and score the recommended points. Gives the fields of `Runs`."""
    given = trial_arguments(instance, algorithm, noise, keys, budget, history, record)
    return score_trial(instance, minimize(**given), keys, repeats, record)


def trial_arguments(
    instance: Instance,
    algorithm: Algorithm,
    noise: Noise | None,
    keys: Key[Array, " 3"],
    budget: int,
    history: int,
    record: tuple[str, ...],
) -> dict[str, Any]:
    """A trial's arguments for `minimize`."""
    if record:
        algorithm = Recording(algorithm, record, tuple(log_spaced(budget, history).tolist()))
    options = {"key": keys[1], "budget": budget, "method": algorithm, "history": history}
    return {**instance.arguments(noise), **options, "confirm": 0}


def score_trial(
    instance: Instance,
    result: Result,
    keys: Key[Array, " 3"],
    repeats: int,
    record: tuple[str, ...],
) -> dict[str, Any]:
    """Score the points that a run recommended."""
    assert result.history is not None
    history = len(result.history.evaluations)
    answer = functools.partial(_recommended, result)
    scores = score_points(instance, answer, history, keys[2], repeats)
    if instance.constraints is not None:  # An infeasible answer must never look good.
        xp: Any = np if instance.black_box else jnp
        for name in ("regret", "value"):
            scores[name] = xp.where(result.status == Status.INFEASIBLE, np.nan, scores[name])
    return {
        **scores,
        "recorded": {name: result.state.method.table[i] for i, name in enumerate(record)},
        "spent": result.evaluations,
        "status": result.status,
    }


def score_points(
    instance: Instance, answer: Callable[[Any], PyTree], count: int, key: PRNGKeyArray, repeats: int
) -> dict[str, Any]:
    """The scores of the points `answer(0)` to `answer(count - 1)`."""

    def score(index: Any) -> dict[str, Any]:
        return _score(instance, answer(index), key, repeats)

    if not instance.black_box:
        return jax.lax.map(score, jnp.arange(count))
    rows = [score(0)]
    for index in range(1, count):
        before, after = (jax.tree.leaves(answer(i)) for i in (index - 1, index))
        rows.append(rows[-1] if all(map(np.array_equal, before, after)) else score(index))
    return {name: np.stack([row[name] for row in rows]) for name in rows[0]}


def _recommended(result: Result, index: Any) -> PyTree:
    def pick(stacked: Any, last: Any) -> Any:
        is_searched = getattr(stacked, "ndim", 0) > getattr(last, "ndim", 0)
        return stacked[index] if is_searched else stacked

    assert result.history is not None
    return jax.tree.map(pick, result.history.x, result.x)


def _score(instance: Instance, x: PyTree, key: PRNGKeyArray, repeats: int) -> dict[str, Any]:
    xp: Any = np if instance.black_box else jnp
    regret = instance.regret(x, key=key, repeats=repeats)
    if instance.minimum is None:
        value = instance.value(x, key=key, repeats=repeats)
    else:
        value = regret + xp.asarray(instance.minimum, regret.dtype)
    scores = {"regret": regret, "value": value, "distance": instance.distance(x)}
    flat = instance.coordinates(x)
    return scores | {"path": flat} if flat.size == 2 else scores
