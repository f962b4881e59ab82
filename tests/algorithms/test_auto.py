import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import randjax
from randjax.algorithms.auto import quadratic_model
from randjax.algorithms.shared import gaussian_search

DIM = 5
KEYS = jax.random.split(jax.random.key(0), 7)
WEIGHTS = 10 ** np.linspace(0, 2, DIM, dtype=np.float32)
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(DIM, DIM)))[0].astype(np.float32)

# One objective serves all the tests in five dimensions, so that they share a compilation.
FUNCTIONS = {
    "quadratic": lambda x: jnp.sum(WEIGHTS * (ROTATION @ (x - 1)) ** 2),
    "rosenbrock": lambda x: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2),
    "skewed": lambda x: jnp.sum(jnp.exp(2 * (x - 1)) - 2 * (x - 1) - 1),
    "cone": lambda x: jnp.linalg.norm(x - 1),
    "two_wells": lambda x: jnp.minimum(jnp.sum(x**2) + 1, jnp.sum((x - 1.5) ** 2)),
    "mesa": lambda x: jnp.minimum(jnp.sum((x - 2) ** 2), 12.0),
    "needle": lambda x: jnp.where(jnp.sum(x**2) < 0.01, jnp.sum((x - 0.02) ** 2), jnp.nan),
}


def objective(x, index, additive, relative, outliers, key):
    normal_key, cauchy_key, coin_key = jax.random.split(key, 3)
    normal = jax.random.normal(normal_key)
    value = jax.lax.switch(index, list(FUNCTIONS.values()), x) * jnp.exp(relative * normal)
    outlier = jnp.where(jax.random.uniform(coin_key) < outliers, jax.random.cauchy(cauchy_key), 0)
    return value + additive * normal + outlier


def solve(name, budget, *, additive=0.0, relative=0.0, outliers=0.0, start=0.0):
    args = (list(FUNCTIONS).index(name), additive, relative, outliers)
    x0 = jnp.full(DIM, start, jnp.float32)
    return [randjax.minimize(objective, x0, key=key, budget=budget, args=args) for key in KEYS]


def regret(name, budget, **settings):
    return np.median([FUNCTIONS[name](result.x) for result in solve(name, budget, **settings)])


def test_the_model_solves_a_quadratic_in_a_few_batches():
    assert regret("quadratic", 150) < 1e-6


def test_solves_rosenbrock():
    assert regret("rosenbrock", 1500) < 1e-6


def test_a_noisy_quadratic_is_solved_far_below_the_noise():
    assert regret("quadratic", 1000, additive=0.1) < 2e-4


def test_a_skewed_bowl_is_not_taken_for_a_quadratic():
    # A wide fit would miss this minimum by more than the noise.
    results = solve("skewed", 20_000, additive=0.1)
    assert not any(result.state.method.finishing for result in results)
    assert np.median([FUNCTIONS["skewed"](result.x) for result in results]) < 3e-3


def test_goes_on_improving_below_additive_noise():
    assert regret("cone", 50_000, additive=0.3) < regret("cone", 2000, additive=0.3) / 2.5


def test_converges_under_noise_as_large_as_the_value():
    assert regret("quadratic", 5000, relative=1.0) < 1e-5


def test_outliers_cost_little_and_never_become_the_answer():
    results = solve("rosenbrock", 4000, outliers=0.2)
    assert all(result.state.best_value < -10 for result in results)
    assert np.median([FUNCTIONS["rosenbrock"](result.x) for result in results]) < 1e-6


@pytest.mark.parametrize(
    ("noise", "kind"),
    [({}, (False, False)), ({"outliers": 0.2}, (True, False)), ({"additive": 0.1}, (False, True))],
)
def test_tells_the_kinds_of_noise_apart(noise, kind):
    for result in solve("cone", 2000, **noise):
        gauge = result.state.method.gauge
        assert (bool(gauge.sparse), bool(gauge.dense)) == kind


def test_restarts_find_the_deeper_well_and_keep_it():
    results = solve("two_wells", 20_000, start=-0.5)
    assert all(result.state.method.restarts > 3 for result in results)
    assert all(FUNCTIONS["two_wells"](result.x) < 1e-6 for result in results)


@pytest.mark.parametrize("name", ["mesa", "needle"])
def test_finds_its_scale_when_the_first_samples_say_nothing(name):
    assert regret(name, 3000) < 1e-6


def test_a_tiny_budget_does_not_spoil_a_good_start():
    assert regret("quadratic", 20, additive=0.01, start=1.01) < 0.1


def test_ten_thousand_dimensions_take_linear_memory_and_make_progress():
    dim = 10_000
    result = randjax.minimize(lambda x: jnp.mean(x**2), jnp.ones(dim), key=KEYS[0], budget=10_000)
    assert result.value < 0.9
    assert max(leaf.size for leaf in jax.tree.leaves(result.state.method)) == dim


def test_the_model_recovers_a_quadratics_minimum_and_noise():
    rng = np.random.default_rng(1)
    task = randjax.RandomSearch().init(KEYS[0], jnp.zeros(DIM)).task
    points = rng.normal(size=(4000, DIM)).astype(np.float32)
    values = jax.vmap(FUNCTIONS["quadratic"])(points) + 0.5 * rng.normal(size=4000)
    gaussian = gaussian_search.begin(task.x0, 1.0, 1.0, task, diagonal=False)
    archive = quadratic_model.Archive(points, values.at[::7].set(jnp.inf))
    advice = jax.jit(quadratic_model.advise)(gaussian, archive, task)
    np.testing.assert_allclose(advice.point, 1, atol=0.1)
    assert float(advice.residual) == pytest.approx(0.25, rel=0.1)


def test_batched_runs_on_several_threads_do_not_deadlock():
    script = """
import concurrent.futures, jax, jax.numpy as jnp, randjax
def run(key):
    return randjax.minimize(lambda x: x @ x, jnp.ones(10), key=key, budget=300).value
keys = jax.random.split(jax.random.key(0), 128)
program = jax.jit(jax.vmap(run)).lower(keys).compile()
with concurrent.futures.ThreadPoolExecutor(4) as pool:
    assert max(pool.map(lambda _: float(jnp.median(program(keys))), range(8))) < 0.01
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=300)
