import math

import numpy as np
import pytest
from jax import random

import randjax
from randjax import Koplyk


def run(fn, budget, lower, upper, **options):
    points = []

    def record(x, rng):
        points.append(x.copy())
        return fn(x, rng)

    result = randjax.minimize(
        randjax.BlackBox(record),
        np.array(lower, float),
        key=random.key(0),
        budget=budget,
        method=Koplyk(**options),
        bounds=(np.array(lower), np.array(upper)),
        confirm=0,
    )
    return np.array(points), result


def bowl(x, rng):
    return np.sum((x - 0.4) ** 2) + 0.01 * rng.normal()


@pytest.mark.parametrize(
    ("upper", "accuracy", "confidence", "count"),
    [
        ((1, 1, 0), 0.1, 0.95, 94),
        ((2, 1, 0.5), 0.1, 0.99, 1098),
        ((0, 1, 0), 0.2, 0.9, 5),
        ((1, 1, 1), 9, 0.9, 1),
    ],
)
def test_the_random_search_draws_the_papers_count(upper, accuracy, confidence, count):
    settings = {"accuracy": accuracy, "confidence": confidence, "tolerance": 0.05}
    _, result = run(bowl, 10**4, (0, 0, 0), upper, **settings)
    state = result.state.method
    assert state.needed == state.drawn == count
    assert state.accuracy == accuracy
    assert result.status == randjax.Status.CONVERGED


def test_the_simplex_starts_at_the_best_mean_and_stays_within_the_fence():
    settings = {"accuracy": 0.3, "confidence": 0.5, "tolerance": 1e-6}
    points, result = run(lambda x, rng: -x[0], 10**4, (0, 0, 0), (2, 1, 1), **settings)
    random_points, simplex_points = np.split(points, [5 * result.state.method.drawn])
    centre = max(random_points, key=lambda x: x[0])
    np.testing.assert_allclose(simplex_points[:5], [centre] * 5)
    assert np.linalg.norm(simplex_points - centre, axis=1).max() <= 0.3
    assert result.x[0] == pytest.approx(min(centre[0] + 0.3, 2), abs=0.01)


def test_each_value_takes_the_runs_for_half_the_tolerance():
    points, _ = run(
        bowl, 10**4, (0, 0, 0), (1, 1, 0), accuracy=0.4, confidence=0.95, tolerance=0.002
    )
    _, counts = np.unique(points, axis=0, return_counts=True)
    assert np.median(counts) == pytest.approx(385, rel=0.06)


def test_a_budget_too_small_for_the_count_widens_the_fence():
    settings = {"accuracy": 0.01, "confidence": 0.95, "tolerance": 0.1}
    _, result = run(lambda x, rng: x[0], 400, (0, 0, 0), (1, 1, 0), **settings)
    state = result.state.method
    assert (state.needed, state.drawn) == (9535, 60)
    assert state.accuracy == pytest.approx(math.sqrt((1 - 0.05 ** (1 / 60)) / math.pi))


def test_too_many_dimensions_are_refused():
    with pytest.raises(ValueError, match=r'Koplyk keeps a simplex.*"spsa"'):
        Koplyk().init(random.key(0), np.zeros(10**5))
