"""The fitted `spsa` neither runs away nor freezes, on any key."""

import importlib
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import randjax
from randjax import sampling

KEYS = jax.random.split(jax.random.key(0), 200)
METHOD = randjax.SPSA()
FAILURES = Path(__file__).parents[2] / "benchmarks" / "failures"


@jax.jit
def descend(state, singular):
    """Every key's own answer, on sum(x − 2·log x) or else sum(x²), after the state's budget."""

    def objective(x):
        return jnp.sum(jnp.where(singular, x - 2 * jnp.log(x), x**2))

    def run(key):
        def step(n, state):
            return METHOD.step(sampling.fold_in(key, n), state, objective)[0]

        return METHOD.recommend(jax.lax.fori_loop(0, state.limit // 2, step, state))

    return jax.vmap(run)(KEYS)


def test_a_unit_found_beside_a_singularity_grows_on_the_way_out():
    x = descend(METHOD.init(KEYS[0], np.float32([0.02, 5]), budget=3000), True)
    assert abs(x - 2).max() < 0.01


def test_directions_that_are_level_by_chance_do_not_shrink_the_steps():
    # From (1, 1), every other direction is at right angles to the gradient.
    x = descend(METHOD.init(KEYS[0], np.float32([1, 1]), budget=60), False)
    assert jnp.sum(x**2, axis=1).max() < 0.5  # from 2


def spins(x):
    """Its minimum is −6, and its local ones are −2."""
    return -jnp.sum(jnp.cos(x) * jnp.cos(jnp.roll(x, 1)))


@pytest.mark.parametrize("period", [None, 2 * np.pi])
def test_a_noisy_periodic_function_is_descended_near_the_start(period):
    def objective(x, key):
        return spins(x) + 0.1 * sampling.normal(key)

    def run(key, x0):
        start = x0 if period is None else randjax.Real(x0 % period, period=period)
        result = randjax.minimize(objective, start, key=key, budget=600, method=METHOD, confirm=0)
        return spins(result.x), abs(result.state.method.x - result.state.task.x0).max()

    starts = np.random.default_rng(0).uniform(-3, 3, (len(KEYS), 6)).astype(np.float32)
    values, distances = jax.jit(jax.vmap(run))(KEYS, starts)
    assert np.mean(np.minimum(abs(values + 6), abs(values + 2)) < 0.2) > 0.95
    assert np.median(values) < -5.9 and values.max() < -1.5
    # A declared period wraps the answer, so only without one can it be far away.
    assert period is not None or np.quantile(distances, 0.98) < 2 * np.pi


def test_a_period_caps_the_radius_whatever_the_scale():
    state = METHOD.init(KEYS[0], randjax.Real(np.float32([4, 4]), period=8), scale=1000)
    refitting = eqx.tree_at(lambda state: state.method.steps, state, jnp.int32(1))
    np.testing.assert_allclose(abs(METHOD.ask(KEYS[0], refitting)[0].x - 4), 1)


@pytest.mark.parametrize("start", ["random", "small"])
def test_a_circuit_ends_near_the_gap_of_gains_calibrated_by_hand(start, monkeypatch):
    monkeypatch.syspath_prepend(FAILURES)
    circuit = importlib.import_module("circuit")
    gaps = [circuit.run(METHOD, circuit.Case(start, "plain", seed)) for seed in range(3)]
    assert np.median(gaps) < 0.3  # Random angles give 7, and a = 1 with c = 0.3 gives 0.12.
