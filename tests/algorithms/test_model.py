"""The parts of the model-based search, each against a formula or SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

from randjax.algorithms.trust_region import model, replications, subproblem, warping
from randjax.algorithms.trust_region.kernel import Kernel, Variances

pytestmark = pytest.mark.usefixtures("x64")

DIM, ROWS = 6, 62


@jax.jit
def refit(z, y, count, noisy):
    """The model of the first `count` rows once its variances have settled, and those variances."""
    known = jnp.arange(ROWS) < count
    sample = model.Sample(z * known[:, None], y * known, jnp.ones(ROWS), known)

    def fit(variances, key):
        normals = jax.random.normal(key, (ROWS, model.DRAWS))
        kernel = Kernel(jnp.eye(DIM), variances)
        return model.fit(sample, kernel, noisy, jnp.array(False), normals)[::-1]

    keys = jax.random.split(jax.random.key(0), 30)
    variances, models = jax.lax.scan(fit, model.first_variances(y.dtype), keys)
    return jax.tree.map(lambda leaf: leaf[-1], models), Variances(*variances)


def bowl(seed):
    rng = np.random.default_rng(seed)
    root, z = rng.normal(size=(DIM, DIM)), rng.normal(size=(ROWS, DIM)) / DIM**0.5
    gradient, hessian = rng.normal(size=DIM), root @ root.T
    return rng, z, gradient, hessian, z @ gradient + np.sum(z @ hessian * z, axis=1) / 2


@pytest.mark.parametrize("seed", range(3))
def test_exact_values_give_the_quadratic(seed):
    _, z, gradient, hessian, y = bowl(seed)
    fitted, _ = refit(z, y, ROWS, False)
    np.testing.assert_allclose(fitted.gradient, gradient, atol=1e-4)
    np.testing.assert_allclose(fitted.hessian, hessian, atol=1e-3)
    assert not fitted.warped


@pytest.mark.parametrize("seed", range(3))
def test_coordinates_that_act_apart_need_fewer_points_than_a_quadratic_has_terms(seed):
    rng, z, gradient, *_ = bowl(seed)
    curvatures = 10 ** rng.uniform(0, 2, DIM)
    fitted, _ = refit(z, z @ gradient + z**2 @ curvatures / 2, 20, False)
    np.testing.assert_allclose(fitted.hessian, np.diag(curvatures), atol=0.03 * curvatures.max())


def test_the_size_of_additive_noise_is_learnt_and_no_floor_is_seen():
    found = []
    for seed in range(8):
        rng, z, *_, y = bowl(seed)
        found.append(refit(z, y + 0.1 * rng.normal(size=ROWS), ROWS, True)[0])
    assert np.median([fitted.noise for fitted in found]) == pytest.approx(0.1, rel=0.25)
    assert not any(fitted.warped for fitted in found)


def test_a_floor_is_seen_under_noise_that_shrinks_with_the_value():
    for seed in range(8):
        rng, z, *_ = bowl(seed)
        y = np.sum(z**2, axis=1) * np.exp(rng.normal(size=ROWS))
        assert refit(z, y - np.median(y), ROWS, True)[0].warped


def test_counts_that_share_their_lowest_value_are_offered_no_floor():
    y = jnp.array([0.0, 0.0, 1.0, 3.0, 9.0])
    assert np.isinf(warping.scales(y, jnp.ones(5, bool), jnp.array(True))[1][1:]).all()


def test_a_repeat_undoes_a_lucky_value():
    z = jnp.array([[1.0, 0.0], [0.0, 1.0], [1.0, 0.0], [-1.0, 0.0], [0.0, 0.0]])
    row, mean = warping.lowest(z, jnp.array([-3.0, -1.0, 2.0, 0.5, -9.0]), jnp.arange(5) < 4)
    assert (row, mean) == (1, -1)


def test_the_derivatives_are_those_of_the_models_own_change():
    rng, z, *_, y = bowl(0)
    fitted, _ = refit(z, y + np.sum(z**3, axis=1) + z[:, 0] ** 2 * z[:, 1], ROWS, False)
    step, slope = rng.normal(size=DIM) / 3, jax.jit(jax.grad(fitted.change))
    parts = fitted.gradient + fitted.hessian @ step + jax.jit(fitted.higher_gradient)(step)
    np.testing.assert_allclose(parts, slope(step), atol=1e-6)
    truth = 3 * step**2 + np.r_[2 * step[0] * step[1], step[0] ** 2, np.zeros(DIM - 2)]
    error = jax.jit(fitted.higher_gradient)(step) - truth
    # The rows are fewer than a cubic's 84 terms, so they cannot decide it exactly.
    assert np.linalg.norm(error) < 0.2 * np.linalg.norm(truth)


def test_the_model_doubts_the_direction_that_was_never_sampled():
    _, z, *_ = bowl(0)
    z[:, -1] = 0
    fitted, _ = refit(z, np.sum(z**2, axis=1) + z[:, 0], ROWS, False)
    doubts = jax.jit(fitted.deviation)(jnp.eye(DIM))
    assert doubts[-1] > 100 * doubts[:-1].max()


@pytest.mark.parametrize("seed", range(6))
def test_the_step_is_the_minimum_in_the_ball(seed):
    rng, _, gradient, hessian, _ = bowl(seed)
    hessian = hessian + [5, 0, -3][seed % 3] * np.eye(DIM)

    def value(z):
        return gradient @ z + z @ hessian @ z / 2

    ball = {"type": "ineq", "fun": lambda z: 1 - z @ z}
    starts = rng.normal(size=(5, DIM)) / 3
    lowest = min(optimize.minimize(value, start, constraints=ball).fun for start in starts)
    step = np.asarray(jax.jit(subproblem.in_ball)(gradient, hessian).step)
    assert step @ step <= 1 + 1e-12
    assert value(step) == pytest.approx(lowest, abs=1e-4)


def test_a_request_gives_each_wanted_point_the_same_streams():
    points, wanted = jnp.arange(4.0)[:, None], jnp.array([True, False, True, True])
    order, calls = replications.order(points, wanted, jnp.int32(3), jnp.array(True)), []
    while not order.done:
        asked, mask, streams = jax.jit(replications.next_batch)(order)
        calls += zip(asked[mask, 0].tolist(), streams[mask].tolist(), strict=True)
        values = jnp.where(mask, 100 * asked[:, 0] + streams, jnp.inf)
        order = jax.jit(replications.record)(order, asked, values)
    assert sorted(calls) == [(point, stream) for point in (0, 2, 3) for stream in range(3)]
    np.testing.assert_allclose(order.values[wanted], [1, 201, 301])
