"""Fitted gains, bounds and options of the three stochastic approximation methods."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st

import randjax
from randjax import sampling

KEY = jax.random.key(0)
METHODS = {
    "spsa": randjax.SPSA(),
    "spsa_one": randjax.SPSA(measurements=1),
    "kiefer_wolfowitz": randjax.KieferWolfowitz(),
    "kernel_sa": randjax.KernelSA(),
}
SPHERE, ROSENBROCK, ELLIPSOID, KINKS = range(4)


def sphere(x):
    return jnp.sum(x**2)


def regret(x, shape):
    y = x + 1
    valley = jnp.sum(100 * (y[1:] - y[:-1] ** 2) ** 2 + x[:-1] ** 2)
    rotated = x - 2 * jnp.mean(x)
    ellipsoid = jnp.sum(jnp.logspace(0, 6, len(x)) * rotated**2)
    return jnp.stack([sphere(x), valley, ellipsoid, jnp.sum(abs(rotated))])[shape]


@functools.partial(jax.jit, static_argnums=0)
def solve(name, shape, start=2.0, sigma=0.0, factor=1.0, offset=0.0, drift=0.0, lower=-np.inf):
    """The answers of 32 seeds. Taking a key keeps the lowest point seen from standing in."""

    def objective(x, key, evaluation):
        noise = sigma * sampling.normal(key) + drift * evaluation
        return factor * (regret(x, shape) + noise) + offset

    def run(key):
        x0, bounds = start * jnp.linspace(1, 2, 4), (lower, np.inf)
        options = {"method": METHODS[name], "bounds": bounds}
        return randjax.minimize(objective, x0, key=key, budget=2000, **options).x

    return jax.vmap(run)(jax.random.split(KEY, 32))


def regrets(name, shape, **changes):
    settings = {"start": 2, "sigma": 0, "factor": 1, "offset": 0, "drift": 0, "lower": -np.inf}
    x = solve(name, shape, **{key: float(value) for key, value in (settings | changes).items()})
    return np.asarray(jax.vmap(regret, (0, None))(x, shape))


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"sigma": 0.1},
        {"factor": 1e-20},
        {"factor": 1e20},
        {"offset": 1e5},
        {"drift": 0.01},
        {"lower": 0},
    ],
    ids=str,
)
def test_defaults_make_progress_with_every_seed(name, changes):
    for shape, share in ((SPHERE, 1e-3), (ROSENBROCK, 1e-2), (ELLIPSOID, 5e-2), (KINKS, 0.5)):
        start = regret(2 * jnp.linspace(1, 2, 4), shape)
        assert regrets(name, shape, **changes).max() < share * start


@pytest.mark.parametrize("name", METHODS)
def test_defaults_stay_at_the_optimum(name):
    for shape in (SPHERE, ROSENBROCK, ELLIPSOID, KINKS):
        assert regrets(name, shape, start=0).max() < 1e-2
        assert np.median(regrets(name, shape, start=0, sigma=1)) < 1


@pytest.mark.parametrize("name", METHODS)
def test_defaults_find_a_corner_where_the_slope_is_steep(name):
    assert regrets(name, SPHERE, lower=1).max() < 4.2


def test_overshooting_a_kink_does_not_run_away():
    def run(key):
        def objective(x, key):
            return abs(x) + 0.1 * sampling.normal(key)

        return randjax.minimize(objective, 2.5, key=key, budget=200, method="spsa").x

    assert abs(jax.vmap(run)(jax.random.split(KEY, 500))).max() < 1


@pytest.mark.parametrize(
    ("method", "dim"),
    [
        (randjax.SPSA(), 2000),
        (randjax.KernelSA(smoothness=5, beta=0.1, average=True), 10),
    ],
)
def test_other_fits_make_progress(method, dim):
    result = randjax.minimize(sphere, jnp.ones(dim), key=KEY, budget=10_000, method=method)
    assert sphere(method.recommend(result.state)) < 0.15 * dim


def test_the_fitted_gain_is_the_inverse_trace_of_the_hessian():
    method = randjax.SPSA(A=5)
    curvatures = jnp.array([1.0, 3.0, 6.0])
    # At the minimum, the limit on a step's length does not lower the gain.
    state = method.init(KEY, jnp.zeros(3), scale=1)
    for n in range(2):
        state, _ = method.step(jax.random.key(n), state, lambda x: curvatures @ x**2 / 2)
    fit = state.method
    np.testing.assert_allclose(fit.a / (2 + fit.A) ** 0.602, 0.1, rtol=1e-3)
    state, _ = method.step(KEY, state, lambda x: curvatures @ x**2 / 2)
    batch, _ = method.ask(KEY, state)
    np.testing.assert_allclose(abs(batch.x[1] - batch.x[0]) / 2, fit.c / 2**0.101, rtol=1e-4)


@given(
    st.lists(st.sampled_from([0, 1e-3, 0.5, 0.99, 1]), min_size=2, max_size=2), st.integers(0, 99)
)
def test_probes_are_feasible_and_symmetric(start, seed):
    method = randjax.SPSA(a=0.1, c=0.2)
    state = method.init(KEY, [*start, 7], bounds=(np.array([0, 0, 7]), np.array([1, 1, 7])))
    batch, _ = method.ask(jax.random.key(seed), state)
    # Clipping a probe would shorten the pair.
    np.testing.assert_allclose(abs(batch.x[1] - batch.x[0]), [0.4, 0.4, 0], atol=1e-6)
    np.testing.assert_allclose(batch.x.mean(axis=0), [*np.clip(start, 0.2, 0.8), 7], atol=1e-6)


def test_common_noise_cancels_and_is_off_by_default():
    def objective(x, key):
        return sphere(x) + 5 * sampling.normal(key)

    def error(**options):
        method = randjax.SPSA(a=1, c=0.1, **options)
        return sphere(randjax.minimize(objective, [1, 2], key=KEY, budget=400, method=method).x)

    assert error(common_noise=True) < 1e-6 < 1e-2 < error()


def test_given_gains_retreat_from_where_there_is_no_value():
    def objective(x, key):
        return jnp.where(abs(x) < 3, x**2, jnp.nan)

    method = randjax.SPSA(a=5, A=0, c=0.1)
    assert abs(randjax.minimize(objective, 2.0, key=KEY, budget=400, method=method).x) < 1e-3


class Halved(randjax.gradients.Estimator):
    """A plugin's estimator, whose weight differs from its perturbation."""

    def draw_leaves(self, key, shapes, index):
        signs = sampling.rademacher(key, shapes[0].shape, shapes[0].dtype)
        return [signs / 2], [2 * signs]

    def design(self, dim):
        return randjax.gradients.Design(pairs=1, moved=dim, extent=0.5, variance=0.25)


@pytest.mark.parametrize(
    ("estimator", "weight"),
    [("gaussian", 1), (randjax.gradients.Coordinate(), 3), ("test/halved", 4)],
)
def test_spsa_steps_along_any_estimators_directions(estimator, weight):
    randjax.register("test/halved", Halved, replace=True)
    method, slopes = randjax.SPSA(a=0.1, c=0.5, A=0, estimator=estimator), np.array([1, -2, 3])
    batch, state = method.ask(KEY, method.init(KEY, jnp.zeros(3)))
    state, _ = method.tell(state, batch, np.asarray(batch.x) @ slopes)
    directions = np.asarray(batch.x[1::2]) / 0.5
    gradient = weight * (directions @ slopes) @ directions / len(directions)
    np.testing.assert_allclose(state.method.x, -0.1 * gradient, rtol=1e-5)


def test_gains_are_fitted_for_another_estimator():
    method = randjax.SPSA(estimator="gaussian")
    result = randjax.minimize(sphere, jnp.ones(4), key=KEY, budget=600, method=method, scale=1)
    assert sphere(method.recommend(result.state)) < 1e-4


def test_gains_sweep_under_vmap():
    def error(a):
        method = randjax.SPSA(a=a, project=(-a, 10))
        return randjax.minimize(jnp.sum, [1.0], key=KEY, budget=400, method=method).x[0]

    np.testing.assert_allclose(jax.vmap(error)(jnp.array([1.0, 2.0])), [-1, -2])


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("spsa", {"a": -1}, "a must be above 0"),
        ("spsa", {"measurements": 3}, "measurements"),
        ("spsa", {"measurements": 1, "common_noise": True}, "use measurements=2"),
        ("spsa", {"estimator": "gausian"}, "Did you mean 'gaussian'"),
        ("spsa", {"estimator": "coordinate", "measurements": 1}, "Use measurements=2"),
        ("spsa", {"burn_in": 5}, "average=True"),
        ("spsa", {"optimizer": optax.adam}, "must be an optax optimiser"),
        ("spsa", {"optimizer": optax.lbfgs()}, "line search"),
        ("spsa", {"project": 3}, "project must be"),
        ("spsa", {"project": (1, 0)}, "lower <= upper"),
        ("spsa", {"project": ([0, 0, 0], 1)}, "x0 has 2"),
        ("spsa", {"project": jnp.sum}, "must return a vector"),
        ("kernel_sa", {"optimizer": optax.adam(0.1), "alpha": 1}, "leave alpha out"),
        ("kernel_sa", {"smoothness": 5, "law": "signs"}, "too few points"),
        ("kernel_sa", {"kernel": "radail"}, "Did you mean 'radial'"),
    ],
)
def test_bad_options_are_named(name, options, message):
    with pytest.raises(ValueError, match=message):
        randjax.minimize(sphere, [1, 2], key=KEY, budget=10, method=randjax.make(name, **options))


def test_kiefer_wolfowitz_refuses_a_batch_that_would_fill_the_memory():
    with pytest.raises(ValueError, match="spsa"):
        randjax.KieferWolfowitz().init(KEY, np.zeros(100_000))
