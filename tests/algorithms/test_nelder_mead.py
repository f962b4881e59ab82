import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize
from scipy.spatial.distance import pdist

import randjax
from randjax import NelderMead
from randjax.algorithms.shared.folding import fold, unfold

KEY = jax.random.key(0)


def rugged(x):
    """Rough enough to call for every move, shrinks too."""
    return optimize.rosen(np.append(x, 1)) / 100 + np.sum(np.sin(40 * x))


def visit(fn, x0, method, budget, **options):
    points = []

    def record(x):
        points.append(x.copy())
        return fn(x)

    box = randjax.BlackBox(record)
    result = randjax.minimize(box, x0, key=KEY, budget=budget, method=method, confirm=0, **options)
    return np.array(points), result


@pytest.mark.parametrize(("dim", "adaptive"), [(1, False), (5, False), (5, True)])
def test_it_visits_scipys_points(dim, adaptive):
    shrank = False
    for seed, fn in enumerate([rugged] * 6 + [optimize.rosen] * (dim > 1)):
        simplex = np.random.default_rng(seed).normal(size=(dim + 1, dim))
        expected = []
        options = {"initial_simplex": simplex, "adaptive": adaptive, "maxfev": 300, "xatol": 1e-5}
        reference = optimize.minimize(
            lambda x: expected.append(x.copy()) or fn(x),  # noqa: B023
            simplex[0],
            method="Nelder-Mead",
            options=options,
        )
        method = NelderMead(simplex=simplex, adaptive=adaptive)
        points, result = visit(fn, np.zeros(dim), method, len(expected))
        np.testing.assert_allclose(points, expected, rtol=0, atol=1e-11)
        assert result.value == pytest.approx(min(map(fn, expected)), abs=1e-9)
        # Without a shrink an iteration costs at most 2, and the first simplex d + 1.
        shrank |= reference.nfev > 2 * reference.nit + dim + 1 or result.state.method.pivot > 0
    assert shrank


def test_the_first_simplex_is_regular():
    points, _ = visit(np.sum, np.arange(4.0), NelderMead(edge=0.7), 5)
    np.testing.assert_array_equal(points[0], np.arange(4.0))
    np.testing.assert_allclose(pdist(points), 0.7)
    assert (np.argmax(points[1:] - points[0], axis=1) == np.arange(4)).all()


def test_the_coefficients_set_the_moves():
    method = NelderMead(edge=1, reflection=2, expansion=3, contraction=0.25, shrinkage=0.1)
    values = iter([1, 2, 0, -1, 5, 5, 0, 9])
    points, _ = visit(lambda x: next(values), np.zeros(1), method, 7)
    # Reflect and expand through 0; reflect through -6, contract inside, and shrink.
    np.testing.assert_allclose(points[:, 0], [0, 1, -2, -6, -18, -4.5, -5.4])


@pytest.mark.parametrize(
    ("dim", "median", "stopping"), [(2, (11, 13), 0.24), (5, (44, 51), 0.0)], ids=["2", "5"]
)
def test_koplyks_figures_for_the_stopping_rule(x64, dim, median, stopping):
    delta = 1e-3

    def noisy(x, eta, key):
        return jnp.sum(x**2) + eta * randjax.sampling.uniform(key, (), x.dtype, -1, 1)

    @jax.jit
    def runs(eta):
        def run(key):
            method = NelderMead(edge=1, tolerance=delta)
            settings = {"budget": 1000 * (dim + 3), "confirm": 0, "args": (eta,)}
            return randjax.minimize(noisy, jnp.ones(dim), key=key, method=method, **settings)

        state = jax.vmap(run)(jax.random.split(KEY, 1000 if dim == 2 else 300)).state.method
        return state.stopped & (state.iterations <= 1000), state.iterations

    stopped, iterations = runs(delta / 2)
    assert stopped.all()
    assert median[0] <= np.median(iterations) <= median[1]
    assert float(runs(100 * delta)[0].mean()) == pytest.approx(stopping, abs=0.06)


def test_remeasuring_forgets_a_lucky_value():
    def answer(remeasure):
        luck = iter([-100])
        method = NelderMead(edge=1.0, remeasure=remeasure)
        return visit(lambda x: (x[0] - 0.3) ** 2 + next(luck, 0), np.zeros(1), method, 300)[1].x

    np.testing.assert_allclose(answer(False), 0)
    np.testing.assert_allclose(answer(True), 0.3, atol=1e-4)


def test_the_fence_holds_and_costs_nothing():
    points, result = visit(lambda x: x[0], np.zeros(2), NelderMead(fence=0.5), 200)
    assert np.linalg.norm(points, axis=1).max() <= 0.5
    assert len(points) == result.evaluations < result.state.steps
    assert result.value == pytest.approx(-0.5, abs=1e-3)


def test_it_does_not_go_flat_against_bounds_or_on_pinned_coordinates():
    rng = np.random.default_rng(0)
    lower, upper = np.array([0, 0, 0, 0.5, -np.inf, 0]), np.array([1, 1, 1, 0.5, 1, np.inf])
    for _ in range(8):
        centre, mixing = rng.uniform(-0.5, 1.5, 6), np.eye(6) + 0.3 * rng.normal(size=(6, 6))

        def fn(x, centre=centre, mixing=mixing):
            return np.sum((mixing @ (x - centre)) ** 2)

        corner = np.clip(rng.integers(2, size=6), lower, upper)
        bounds = optimize.Bounds(lower, upper)
        points, result = visit(fn, corner, NelderMead(), 900, bounds=bounds, scale=0.2)
        assert result.value <= optimize.minimize(fn, corner, bounds=bounds, tol=1e-14).fun + 1e-7
        assert len(np.unique(points[:6], axis=0)) == 6


@pytest.mark.parametrize(
    ("fn", "best"),
    [
        (lambda x: (x[0] - 0.5) ** 2, 0.5),
        (lambda x: 1e-200 * (x[0] - 7) ** 2, 7),
        (lambda x: 1e200 * (x[0] - 7) ** 2, 7),
        (lambda x: (x[0] + 30) ** 2 if x[0] < -20 else np.nan, -30),
    ],
    ids=["equal first values", "tiny", "huge", "NaN around the start"],
)
def test_the_default_stop_comes_neither_early_nor_never(fn, best):
    _, result = visit(fn, np.zeros(1), NelderMead(), 1000)
    assert result.status == randjax.Status.CONVERGED
    np.testing.assert_allclose(result.x, best, atol=1e-6)


@eqx.filter_jit
def folded(y, x, lower, upper):
    task = randjax.Task(x, jnp.ones(1), jnp.int32(1), (lower, upper))
    return fold(y, task), fold(unfold(x, task), task)


@given(st.floats(-1e3, 1e3), st.floats(-5, 5), st.floats(0, 9), st.floats(0, 1))
def test_folding_stays_within_bounds_and_undoes_unfolding(y, lower, width, share):
    y, x, lower, upper = jnp.array([[y], [lower + share * width], [lower], [lower + width]])
    anywhere, back = folded(y, x, lower, upper)
    assert lower <= anywhere <= upper
    np.testing.assert_allclose(back, x, atol=1e-5)


@pytest.mark.parametrize(
    ("options", "dim", "message"),
    [
        ({"simplex": np.eye(2)}, 2, r"shape \(3, 2\)"),
        ({"simplex": [[0], [np.nan]]}, 1, "simplex must be a matrix of finite"),
        ({"simplex": [[0], [1, 2]]}, 1, "simplex must be a matrix"),
        ({"simplex": [[0], [1]], "edge": 1}, 1, "not both"),
        ({"expansion": 1}, 1, "expansion must be above 1"),
        ({}, 100_000, '"spsa"'),
    ],
)
def test_bad_input_is_named(options, dim, message):
    with pytest.raises(ValueError, match=message):
        NelderMead(**options).init(KEY, np.zeros(dim))
