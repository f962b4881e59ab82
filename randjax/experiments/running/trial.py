"""One seed's run and its scores, for compiled problems and black boxes alike."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, Key, PRNGKeyArray, PyTree

from randjax import sampling
from randjax.core.algorithm import Algorithm
from randjax.core.layout import Layout
from randjax.core.result import Result
from randjax.drivers.minimize import minimize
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
) -> dict[str, Any]:
    """Minimise `instance`, and score the recommended points. Gives the fields of `Runs`."""
    arguments = instance.arguments(noise)
    result = minimize(
        **arguments, key=keys[1], budget=budget, method=algorithm, confirm=0, history=history
    )

    def score(index: Any) -> dict[str, Any]:
        return _score(instance, _recommended(result, index), keys[2], repeats)

    if instance.black_box:
        rows = [score(0)]
        for index in range(1, history):
            pair = jax.tree.leaves(_recommended(result, index - 1)), _recommended(result, index)
            unmoved = all(map(np.array_equal, pair[0], jax.tree.leaves(pair[1])))
            rows.append(rows[-1] if unmoved else score(index))
        scores = {name: np.stack([row[name] for row in rows]) for name in rows[0]}
    else:
        scores = jax.lax.map(score, jnp.arange(history))
    return {**scores, "spent": result.evaluations, "status": result.status}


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
    flat = Layout.of(x)[1]
    return scores | {"path": flat} if flat.size == 2 else scores
