"""Problems in their own units, with no `scale`. All have three coordinates, to share programs."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import rosen

import randjax

METHODS = ["auto", "trust_region", "cma_es", "nelder_mead"]
MODELS = METHODS[:2]
OPEN, LARGEST = (-np.inf, np.inf), np.finfo(float).max
TIMES = np.linspace(0, 6e15, 25)


def solve(fn, x0, budget, method="auto", bounds=OPEN, seed=0, **options):
    def quiet(x):
        with np.errstate(all="ignore"):
            return fn(x)

    box, key = randjax.BlackBox(quiet), jax.random.key(seed)
    x0 = np.array(x0, float)
    return randjax.minimize(
        box, x0, key=key, budget=budget, method=method, bounds=bounds, **options
    )


def decay(x):
    rate, amplitude, floor = x
    truth = 300 + 900 * np.exp(-7e-16 * TIMES)
    return np.mean((floor + amplitude * np.exp(-rate * TIMES) - truth) ** 2)


def bowl(x):
    return np.sum((x - [2, -5, 1]) ** 2)


@pytest.mark.parametrize(
    ("method", "budget"),
    [("auto", 300), ("trust_region", 300), ("nelder_mead", 400), ("cma_es", 2000)],
)
def test_a_rate_of_1e_minus_16_beside_amplitudes_in_the_hundreds(method, budget):
    assert solve(decay, [5e-16, 800, 350], budget, method).value < 1e-8


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("width", [1e20, LARGEST])
def test_vast_bounds_are_as_good_as_none(method, width):
    result = solve(bowl, [1, 1, 1.5], 500, method, (-width, width))
    np.testing.assert_allclose(result.x, solve(bowl, [1, 1, 1.5], 500, method).x, atol=1e-6)
    assert result.value < 1e-3


@pytest.mark.parametrize("method", [*MODELS, "nelder_mead"])
def test_rosenbrock_in_wide_bounds(method):
    assert solve(rosen, [0, 0, 0], 500, method, (-1e6, 1e6)).value < 1e-8


@pytest.mark.parametrize("method", METHODS)
def test_a_minimum_decades_away_in_each_coordinate(method):
    def fn(x):
        return np.sum((np.log10(x) - [-3, 2, 0.5]) ** 2)

    budget = 500 if method in MODELS else 2000
    for seed in range(3):
        result = solve(fn, [1, 1, 1], budget, method, (1e-8, 1e8), seed)
        np.testing.assert_allclose(result.x, 10 ** np.array([-3, 2, 0.5]), rtol=1e-5)


@pytest.mark.parametrize(("budget", "scipy_value"), [(30, 0.11), (60, 0.07), (100, 0.001)])
def test_a_good_start_is_improved_with_few_evaluations(budget, scipy_value):
    values = [solve(rosen, [0.8, 0.7, 0.5], budget, seed=seed).value for seed in range(5)]
    assert np.median(values) < scipy_value


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("start", [0, 1e-7, 1e-30])
def test_a_small_start_does_not_prove_a_small_scale(method, start):
    assert solve(lambda x: np.sum((x - 1) ** 2), [start] * 3, 1000, method).value < 1e-8


@pytest.mark.parametrize("method", METHODS)
@given(st.lists(st.integers(-12, 12), min_size=3, max_size=3), st.booleans())
def test_any_units_are_found(method, decades, from_zero):
    units = 10.0 ** np.array(decades)
    start = np.zeros(3) if from_zero else units
    assert (
        solve(lambda x: bowl(x / units), start, 100 if method in MODELS else 800, method).value
        < 1e-3
    )


@pytest.mark.parametrize("method", METHODS)
def test_a_start_on_a_bound_with_a_straight_slope_stays_in_scale(method):
    result = solve(
        lambda x: x[0] + bowl(x * [0, 1, 1]),
        [0, 1, 1],
        1000,
        method,
        ([0, -np.inf, -np.inf], np.inf),
    )
    assert result.value < 4 + 1e-6


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("budget", [1, 5, 40])
def test_a_start_that_is_the_minimum_is_kept_and_the_result_says_so(method, budget):
    result = solve(lambda x: np.sum(abs(x - [2, -5, 1])), [2, -5, 1], budget, method)
    assert result.value == 0
    assert not result.improved


@pytest.mark.parametrize(("budget", "width"), [(1000, 1), (3000, 4)])
def test_a_long_run_fits_one_model_for_several_points_but_not_at_first(budget, width):
    sizes = []

    def valley(points):
        sizes.append(len(points))
        return [rosen(x) for x in points]

    box, x0 = randjax.BlackBox(valley, batched=True), np.array([-3.0, 3.0, -3.0])
    found = randjax.minimize(box, x0, key=jax.random.key(0), budget=budget, bounds=OPEN)
    spent, sizes = np.cumsum(sizes), np.array(sizes)
    assert set(sizes[(spent > 40) & (spent < 90)]) == {1}
    assert np.median(sizes[(spent > 100) & (spent < 140)]) == width
    assert found.value < 1e-12


def test_a_simplex_that_collapses_has_not_converged():
    result = solve(decay, [5e-16, 800, 350], 2000, "nelder_mead", scale=[1, 800, 350])
    assert result.value > 1 and result.status == randjax.Status.STALLED
    assert solve(bowl, [1, 1, 1], 2000, "nelder_mead").status == randjax.Status.CONVERGED


@pytest.mark.parametrize("method", MODELS)
def test_known_points_replace_the_first_evaluations(method):
    points = np.random.default_rng(0).normal(size=(30, 3))
    known = points, np.array([bowl(point) for point in points])
    assert solve(bowl, [1, 1, 1], 12, method, known=known).value < 1
    assert solve(bowl, [1, 1, 1], 12, method).value > 10
