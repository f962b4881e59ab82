"""Checks of whole runs of `minimize`, in float64 and with no bounds. They share one program."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from randjax.core.algorithm import Algorithm
from randjax.drivers.minimize import minimize
from randjax.testing.behaviour import SEEDS, require_progress
from randjax.testing.families import FAMILIES
from randjax.testing.scenario import DRAWS, Bowl, Scenario, observe
from randjax.testing.subject import Subject
from randjax.testing.verdicts import check, require

_BOWL = -1
_NOISE = 0.02
# A few fresh values cannot tell two points apart if they differ by less than this.
_MARGIN = 6 * _NOISE


class _Ending(NamedTuple):
    """The method's own answer, and the true values of three points of its run."""

    own_answer: Float[Array, " d"]
    start: Float[Array, ""]
    answer: Float[Array, ""]
    lowest: Float[Array, ""]


def _value(x: Float[Array, " d"], bowl: Bowl, family: Array, draw: Int[Array, ""]) -> Array:
    z = (x - bowl.centre)[None]
    error = bowl.noise * jnp.asarray(bowl.draws)[draw % DRAWS, 1]
    values = [landscape(z) + error for landscape in FAMILIES.values()]
    return jnp.concatenate([*values, observe(x[None], bowl, draw[None])])[family]


def _solve(
    method: Algorithm, key: Any, x0: Any, scale: Any, bowl: Bowl, family: Array, *, budget: int
) -> _Ending:
    first_draw = (jax.random.key_data(key)[-1] * budget).astype(jnp.int32)

    def objective(x: Float[Array, " d"], evaluation: Int[Array, ""]) -> Array:
        return _value(x, bowl, family, first_draw + evaluation)

    result = minimize(objective, x0, key=key, method=method, budget=budget, scale=scale)
    exact = bowl._replace(noise=np.zeros(()))
    points = jnp.stack([x0, result.x, result.state.best_x])
    true_values = jax.vmap(lambda x: _value(x, exact, family, first_draw))(points)
    return _Ending(method.recommend(result.state), *true_values)


def _run(subject: Subject, scenario: Scenario, seed: int, family: int = _BOWL) -> _Ending:
    # The surplus leaves room to confirm the answer of a method whose plan takes `subject.budget`.
    budget = subject.budget + max(subject.budget // 40, 8)
    with jax.enable_x64(True):
        given, bowl = scenario.arguments(subject.dim, float), scenario.bowl(subject.dim, float)
        inputs = jax.random.key(seed), given["x0"], given["scale"], bowl, np.int32(family)
        return jax.device_get(subject.program(_solve, budget=budget)(*inputs))


@check(
    "Name no float type in a hook: use `task.dtype`. This check runs `minimize` with no bounds, "
    "so `task.bounds` is `None`; `task.lower`, `task.upper` and `task.box` always exist."
)
def float64(subject: Subject) -> None:
    def own_answer(scenario: Scenario, seed: int) -> Any:
        x = _run(subject, scenario, seed).own_answer
        require(x.dtype == np.float64, f"A float64 run gave {x.dtype}.")
        return x

    # In float32, all these points would round to one, and so would all these values.
    for scenario in (
        Scenario("in float64, with 1e9 added to each coordinate", origin=1e9),
        Scenario("in float64, with 1e10 added to each value", offset=1e10),
    ):
        require_progress(subject, scenario, (own_answer(scenario, seed) for seed in SEEDS))


@check(
    "Let `estimate` return a point that the run has evidence for, and do not take flat or "
    "repeating values for a sign that steps are too short. `minimize` falls back on the lowest "
    "points seen, unless the method declares `Traits(constrained=True)`."
)
def keeps_gains(subject: Subject) -> None:
    for (family, name), seed in itertools.product(enumerate(FAMILIES), SEEDS[:2]):
        ending = _run(subject, Scenario(name, noise=_NOISE), seed, family)
        seen = np.minimum(ending.start, ending.lowest)
        require(
            ending.answer <= seen + np.maximum((ending.start - seen) / 3, _MARGIN),
            f"On {name}, with noise of standard deviation {_NOISE}, the answer of `minimize` has "
            f"the true value {ending.answer:.3g}. The start has {ending.start:.3g}, and the run "
            f"had evaluated a point with {ending.lowest:.3g}.",
        )


CHECKS = (float64, keeps_gains)
