import functools

import cma
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import rankdata

import randjax
from randjax.algorithms.shared.ranks import rank

DIM = 10
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(DIM, DIM)))[0]
CURVATURES = 1e6 ** np.linspace(0, 1, DIM)
KEYS = jax.random.split(jax.random.key(0), 15)


def ellipsoid(x):
    return (CURVATURES.astype(x.dtype) * (ROTATION.astype(x.dtype) @ (x - 1)) ** 2).sum()


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def either(x, index):
    return jax.lax.switch(index, [ellipsoid, rosenbrock], x)


def solve(key, index):
    return randjax.minimize(
        either,
        jnp.zeros(DIM),
        key=key,
        budget=20_000,
        method="cma_es",
        scale=0.5,
        target=1e-8,
        args=(index,),
    )


@pytest.mark.parametrize("index", [0, 1], ids=["ellipsoid", "rosenbrock"])
def test_keeps_pace_with_pycma(x64, index):
    ours = np.median([solve(key, index).evaluations for key in KEYS])
    fn, options = [ellipsoid, rosenbrock][index], {"ftarget": 1e-8, "verbose": -9}
    theirs = [
        cma.fmin2(fn, np.zeros(DIM), 0.5, {**options, "seed": seed}, restarts=1)[1].countevals
        for seed in range(1, 6)
    ]
    assert ours < 1.15 * np.median(theirs)


def test_learns_the_inverse_hessian(x64):
    factor = np.asarray(solve(KEYS[0], 0).state.method.gaussian.factor)
    hessian = ROTATION.T @ np.diag(CURVATURES) @ ROTATION
    assert np.linalg.cond(factor.T @ hessian @ factor) < 20


def test_float32_copes_with_a_condition_of_a_million():
    result = solve(KEYS[0], 0)
    assert result.x.dtype == jnp.float32
    assert result.value < 1e-6


def test_restarts_under_vmap_grow_the_population_and_find_rastrigins_minimum():
    def rastrigin(x):
        return jnp.sum((x - 1) ** 2 + 10 * (1 - jnp.cos(2 * jnp.pi * (x - 1))))

    def run(key):
        return randjax.minimize(
            rastrigin, jnp.full(3, -3.0), key=key, budget=30_000, method="cma_es", bounds=(-5, 5)
        )

    results = jax.jit(jax.vmap(run))(KEYS)
    state = results.state.method
    assert np.all(state.restarts >= 2)
    np.testing.assert_array_equal(state.gaussian.batches, 2**state.restarts)
    # The next best minimum is 0.99, and the runs' own record must have kept the best one.
    assert np.mean(np.minimum(state.best_value, state.value) < 0.5) >= 0.8


@pytest.mark.optimised
def test_diagonal_form_solves_a_separable_ellipsoid_in_linear_memory():
    curvatures = 1e4 ** jnp.linspace(0, 1, 200)
    result = randjax.minimize(
        lambda x: jnp.sum(curvatures * x**2),
        jnp.ones(200),
        key=KEYS[0],
        budget=60_000,
        method="cma_es",
    )
    assert result.value < 1e-6
    assert max(leaf.size for leaf in jax.tree.leaves(result.state.method)) < 20 * 200  # one batch


def test_without_restarts_it_converges_onto_a_bound():
    method = randjax.CMAES(population_size=12, step_size=0.3, restarts=False)
    result = randjax.minimize(
        lambda x: jnp.sum((x - jnp.array([2.0, 0.5, -2.0])) ** 2),
        jnp.zeros(3),
        key=KEYS[0],
        budget=10_000,
        method=method,
        bounds=(-1, 1),
        scale=0.4,
    )
    assert result.evaluations < 3000
    assert result.state.evaluations == 12 * result.state.steps
    np.testing.assert_allclose(result.x, [1, 0.5, -1], atol=2e-3)


def test_with_noise_handling_it_goes_on_far_below_the_noise():
    def gaps(noise):
        method, rng = randjax.CMAES(noise=noise), np.random.default_rng(0)
        box = randjax.BlackBox(lambda x: np.sum((x - 1) ** 2) + rng.normal())
        runs = (
            randjax.minimize(box, [3, -2], key=key, budget=4000, method=method) for key in KEYS[:5]
        )
        return np.median([np.sum((run.x - 1) ** 2) for run in runs])

    assert gaps(noise=True) < 0.01 < gaps(noise=False)


@pytest.mark.parametrize("size", [8, 70])
@given(data=st.data())
def test_ranks_match_scipy(size, data):
    values = st.sampled_from([-1.0, 0.0, 0.5, 3.0, np.inf])
    values = np.array(data.draw(st.lists(values, min_size=size, max_size=size)))
    ranks = jax.jit(rank)(jnp.asarray(values))
    np.testing.assert_array_equal(ranks, rankdata(values, method="ordinal") - 1)


@pytest.mark.parametrize(
    "option", [{"population_size": 1}, {"step_size": 0}, {"population_growth": 0.5}]
)
def test_bad_options_are_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        randjax.CMAES(**option)


def test_a_huge_full_covariance_is_refused():
    init = functools.partial(randjax.CMAES(diagonal=False).init, KEYS[0])
    with pytest.raises(ValueError, match="diagonal=True"):
        init(np.zeros(10_000))
