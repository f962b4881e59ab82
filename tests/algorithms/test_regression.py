"""The fit that `cma_es` under noise follows, against a bowl whose shape is known."""

import jax
import jax.numpy as jnp
import numpy as np

from randjax.algorithms.cma_es import gaussian as gaussians
from randjax.algorithms.cma_es import regression
from randjax.core.task import read_task

DIM, COUNT = 3, 3000
MINIMUM = np.array([0.6, -0.4, 0.3])
HESSIAN = np.array([[4.0, 1.5, 0.0], [1.5, 2.0, -0.3], [0.0, -0.3, 0.8]])
TASK = read_task(jnp.zeros(DIM), None, 1.0, None)[0]
START = gaussians.begin(TASK.x0, 1.0, 1.0, TASK, diagonal=False)
FOLLOW = jax.jit(regression.follow)


def followed(*, known=COUNT, noisiness=1.0, offset=0.0, unit=1.0):
    """After samples of the bowl, each multiplied by noise as large as itself."""
    rng = np.random.default_rng(0)
    points = rng.normal(size=(COUNT, DIM))
    values = np.einsum("ni,ij,nj->n", points - MINIMUM, HESSIAN, points - MINIMUM)
    values = offset + unit * values * np.exp(rng.normal(size=COUNT))
    values[known:] = np.inf
    window = regression.Window(jnp.asarray(points), jnp.asarray(values), jnp.asarray(values).min())
    return FOLLOW(START, window, noisiness, TASK)


def test_finds_the_minimum_and_the_shape():
    gaussian = followed()
    np.testing.assert_allclose(gaussian.mean, MINIMUM, atol=0.06)
    assert np.linalg.cond(HESSIAN) > 7
    assert np.linalg.cond(gaussian.factor.T @ HESSIAN @ gaussian.factor) < 1.4
    np.testing.assert_allclose(np.linalg.det(gaussian.factor), 1, rtol=1e-4)


def test_the_values_zero_and_unit_do_not_matter():
    moved = followed(offset=-3e12, unit=1e12)
    np.testing.assert_allclose(moved.mean, followed().mean, atol=1e-3)


def test_moves_less_while_ranks_still_tell():
    np.testing.assert_allclose(followed(noisiness=0.25).mean, followed().mean / 4, atol=1e-6)


def test_too_few_points_or_equal_values_change_nothing():
    for gaussian in followed(known=30), followed(known=0), followed(unit=0.0):
        np.testing.assert_array_equal(gaussian.mean, START.mean)
        np.testing.assert_array_equal(gaussian.factor, START.factor)
