import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import randjax
from randjax.gradients.shaping import shape

KEY = jax.random.key(0)
SCORES = {
    "rank": lambda values: (stats.rankdata(values) - 1) / max(len(values) - 1, 1) - 0.5,
    "standardize": stats.zscore,
}
VALUES = st.sampled_from([np.nan, np.inf, -np.inf, -3, -0.5, 0, 0.1, 1, 7])


@pytest.mark.parametrize("name", SCORES)
@given(st.lists(VALUES, min_size=8, max_size=8), st.sampled_from([1e-30, 1, 4e37]))
def test_scores_are_scipys_among_the_finite_values(name, values, unit):
    values = np.array(values, float)
    finite = np.isfinite(values)
    expected = np.where(finite, 0.0, np.nan)
    if len(set(values[finite])) > 1:
        expected[finite] = SCORES[name](values[finite])
    scores = jax.jit(shape, static_argnums=0)(name, np.float32(unit * values))
    np.testing.assert_allclose(scores, expected, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "difference"),
    [("rank", "two-sided"), ("standardize", "one-sided"), ("rank", "one-point")],
)
def test_scores_stand_in_for_the_values_that_are_read_back(name, difference):
    points = []

    def fn(x):
        points.append(np.asarray(x))
        return float(np.exp(points[-1] @ [1, 2, -3]))

    options = {"radius": 0.5, "directions": 4, "difference": difference, "shaping": name}
    estimate = randjax.value_and_grad(fn, estimator="gaussian", report=True, **options)
    value, grads, report = estimate(jnp.zeros(3), key=KEY)

    values = np.exp(np.array(points) @ [1, 2, -3])
    np.testing.assert_allclose(report.values.ravel(), values[: report.values.size], rtol=1e-5)
    assert value == pytest.approx(1 if difference == "one-sided" else values.mean(), rel=1e-5)
    scores = SCORES[name](values)
    if difference == "one-sided":
        scores = scores[:-1] - scores[-1]
    expected = scores @ np.array(points[: len(scores)]) / (len(scores) * 0.5**2)
    np.testing.assert_allclose(grads, expected, atol=1e-5)


def test_one_probe_over_a_cliff_cannot_turn_ranks_around():
    def slope(shaping, edge):
        def fn(x):
            return -2 * x + 1e4 * (x > edge)

        options = {"estimator": "gaussian", "radius": 0.1, "directions": 32, "shaping": shaping}
        return randjax.grad(fn, report=True, **options)(0.0, key=KEY)

    slope = jax.jit(slope, static_argnums=0)
    plain, report = slope("rank", np.inf)
    edge = np.mean(np.sort(report.values.ravel() / -2)[-2:])
    assert slope(None, edge)[0] > 1000
    assert slope("rank", edge)[0] == pytest.approx(float(plain), rel=0.3)
    assert plain < 0


def test_what_cannot_be_shaped_is_refused():
    with pytest.raises(ValueError, match="Did you mean 'standardize'"):
        randjax.grad(jnp.sum, shaping="standardise")
    with pytest.raises(ValueError, match="there is only one"):
        randjax.grad(jnp.sum, shaping="rank", difference="one-point")(1.0, key=KEY)
