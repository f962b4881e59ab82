"""`auto` and `trust_region`, which share their model-based search."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import randjax

pytestmark = pytest.mark.optimised

DIM = 5
KEYS = jax.random.split(jax.random.key(0), 5)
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
    "ripples": lambda x: jnp.sum((x - 1) ** 2 + 3 * (1 - jnp.cos(2 * jnp.pi * (x - 1)))),
}
BOTH = pytest.mark.parametrize("method", ["auto", "trust_region"])


def objective(x, index, additive, relative, outliers, shift, shares, key, evaluation):
    key = jax.random.fold_in(key, jnp.where(shares > 0, 0, evaluation))
    normal_key, cauchy_key, coin_key, shift_key = jax.random.split(key, 4)
    normal = jax.random.normal(normal_key)
    x = x + shift * jax.random.normal(shift_key, (DIM,))
    value = jax.lax.switch(index, list(FUNCTIONS.values()), x) * jnp.exp(relative * normal)
    outlier = jnp.where(jax.random.uniform(coin_key) < outliers, jax.random.cauchy(cauchy_key), 0)
    return value + additive * normal + outlier


def solve(name, budget, method="auto", *, start=0.0, **noise):
    """With `shares=1.0`, equal keys give equal noise. Otherwise it is always fresh."""
    kinds = "additive", "relative", "outliers", "shift", "shares"
    args = (np.int32(list(FUNCTIONS).index(name)), *(noise.get(kind, 0.0) for kind in kinds))
    x0 = jnp.full(DIM, start, jnp.float32)
    return [
        randjax.minimize(objective, x0, key=key, budget=budget, args=args, method=method)
        for key in KEYS
    ]


def search_of(result):
    state = result.state.method.inner
    return (state.incumbent.runs[0].state if hasattr(state, "runs") else state).local


def regret(name, budget, method="auto", **settings):
    return np.median(
        [FUNCTIONS[name](result.x) for result in solve(name, budget, method, **settings)]
    )


@BOTH
def test_the_model_solves_a_quadratic_in_few_evaluations(method):
    assert regret("quadratic", 100, method) < 1e-8


@BOTH
def test_solves_rosenbrock(method):
    assert regret("rosenbrock", 400, method) < 1e-6


@BOTH
def test_a_noisy_quadratic_is_solved_far_below_the_noise(method):
    assert regret("quadratic", 1000, method, additive=0.1) < 1e-3
    assert regret("quadratic", 1000, method, additive=1.0) < 1e-2


def test_a_skewed_bowl_is_not_taken_for_a_quadratic():
    # A wide fit would miss this minimum by more than the noise.
    assert regret("skewed", 20_000, additive=0.1) < 3e-3


@BOTH
def test_a_shared_stream_cancels_noise_that_only_the_key_decides(method):
    results = solve("rosenbrock", 1000, method, additive=1.0, shares=1.0)
    assert np.median([FUNCTIONS["rosenbrock"](result.x) for result in results]) < 1e-4
    # The confirmation is fresh, so it still shows the noise.
    assert all(result.value_error > 0.05 for result in results)


@BOTH
def test_streams_are_added_so_that_no_single_sample_is_fitted(method):
    # The mean over n streams has its minimum 0.3/√n from the true one, in each coordinate.
    results = solve("quadratic", 4000, method, shift=0.3, shares=1.0)
    assert all(search_of(result).streams.shared for result in results)
    errors = [jnp.sqrt(jnp.mean((result.x - 1) ** 2)) for result in results]
    assert np.median(errors) < 0.3 / np.sqrt(16)


def test_trust_region_stops_at_a_minimum_and_not_at_the_first_kink():
    for name in "quadratic", "cone":
        for result in solve(name, 5000, "trust_region"):
            assert result.status == randjax.Status.CONVERGED
            assert FUNCTIONS[name](result.x) < 1e-4


def test_the_global_search_sees_through_ripples_that_trap_the_model():
    assert regret("ripples", 10_000, start=-2.0) < 1e-4
    assert regret("ripples", 10_000, "trust_region", start=-2.0) > 0.5


def test_goes_on_improving_below_additive_noise():
    assert regret("cone", 30_000, additive=0.3) < regret("cone", 1200, additive=0.3) / 2.5


def test_converges_under_noise_as_large_as_the_value():
    runs = (solve("quadratic", 2500, relative=1.0, start=start) for start in (-2.0, -1.0, 0.0, 2.0))
    regrets = [FUNCTIONS["quadratic"](result.x) for results in runs for result in results]
    assert np.median(regrets) < 2e-7  # Ranks alone reach 1e-6 with all of the budget.


def test_a_low_value_leads_into_a_narrow_basin_under_noise_that_shrinks_with_the_value():
    def craters(x, key, evaluation):
        value = jnp.sum((x - 1.3) ** 2 + 10 * (1 - jnp.cos(2 * jnp.pi * (x - 1.3))))
        return value * jnp.exp(jax.random.normal(jax.random.fold_in(key, evaluation)))

    def distance(key):
        found = randjax.minimize(craters, jnp.full(2, -2.0), key=key, budget=2000, bounds=(-5, 5))
        return jnp.linalg.norm(found.x - 1.3 - jnp.round(found.x - 1.3))

    distances = np.array([distance(key) for key in jax.random.split(KEYS[0], 20)])
    assert np.mean(distances < 0.05) >= 0.8


def test_outliers_cost_little_and_never_become_the_answer():
    results = solve("rosenbrock", 4000, outliers=0.2)
    assert all(result.state.best_value < -10 for result in results)
    assert np.median([FUNCTIONS["rosenbrock"](result.x) for result in results]) < 1e-6


@pytest.mark.parametrize(
    ("noise", "kind"),
    [({}, (False, False)), ({"outliers": 0.2}, (True, False)), ({"additive": 0.1}, (False, True))],
)
def test_tells_the_kinds_of_noise_apart(noise, kind):
    for result in solve("cone", 2000, randjax.CMAES(noise=True), **noise):
        found = result.state.method.handling.noise
        assert (bool(found.outliers), bool(found.stochastic)) == kind


def test_restarts_find_the_deeper_well_and_keep_it():
    results = solve("two_wells", 10_000, start=-0.5)
    assert all(result.state.method.restarts > 3 for result in results)
    assert all(FUNCTIONS["two_wells"](result.x) < 1e-6 for result in results)


@pytest.mark.parametrize("name", ["mesa", "needle"])
def test_finds_its_scale_when_the_first_samples_say_nothing(name):
    assert regret(name, 3000) < 1e-6


def test_a_tiny_budget_does_not_spoil_a_good_start():
    assert regret("quadratic", 20, additive=0.01, start=1.01) < 0.1


@pytest.mark.optimised
def test_ten_thousand_dimensions_take_linear_memory_and_make_progress():
    dim = 10_000
    result = randjax.minimize(lambda x: jnp.mean(x**2), jnp.ones(dim), key=KEYS[0], budget=10_000)
    assert result.value < 0.9
    assert max(leaf.size for leaf in jax.tree.leaves(result.state.method)) < 50 * dim


def test_trust_region_takes_many_dimensions_a_block_at_a_time():
    centre = jnp.linspace(1, 2, 200)
    result = randjax.minimize(
        lambda x: jnp.sum(centre**4 * (x - centre) ** 2),
        jnp.zeros(200),
        key=KEYS[0],
        budget=2000,
        method=randjax.TrustRegion(batch_size=4),
    )
    assert result.value < 0.01 * jnp.sum(centre**6)
    assert max(leaf.size for leaf in jax.tree.leaves(result.state.method)) < 10_000


def test_batched_runs_on_several_threads_do_not_deadlock():
    script = """
import concurrent.futures, jax, jax.numpy as jnp, randjax
def run(key):
    return randjax.minimize(lambda x: x @ x, jnp.ones(10), key=key, budget=60).value
keys = jax.random.split(jax.random.key(0), 32)
program = jax.jit(jax.vmap(run)).lower(keys).compile()
with concurrent.futures.ThreadPoolExecutor(4) as pool:
    assert max(pool.map(lambda _: float(jnp.median(program(keys))), range(8))) < 0.01
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=300)
