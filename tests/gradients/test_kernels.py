import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from randjax.gradients import Arcsine, Discrete, Kernel, Signs, Uniform, build_kernels

U = np.linspace(-0.5, 0.5, 11)


@pytest.mark.parametrize(
    ("smoothness", "slope", "level", "squares"),
    [(s, 12 * U, np.ones_like(U), (12, 1)) for s in (2, 2.5, 3)]
    + [(s, 5 * U * (15 - 84 * U**2), 9 / 4 - 15 * U**2, (75, 9 / 4)) for s in (3.5, 4, 5)],
)
def test_uniform_kernels_match_the_published_table(smoothness, slope, level, squares):
    kernels = build_kernels(smoothness=smoothness)
    for kernel, expected, square in zip(kernels, (slope, level), squares, strict=True):
        np.testing.assert_allclose(kernel(U), expected, atol=1e-12)
        antiderivative = (kernel(np.polynomial.Polynomial([0, 1])) ** 2).integ()
        assert antiderivative(0.5) - antiderivative(-0.5) == pytest.approx(square)


def assert_cancels_taylor_terms(law, degree, mean):
    k0, k1 = build_kernels(smoothness=degree + 1, law=law)
    slopes = [mean(lambda u, k=k: u**k * k0(u)) for k in range(degree + 1)]
    levels = [mean(lambda u, k=k: u**k * k1(u)) for k in range(degree)]
    np.testing.assert_allclose(slopes, np.eye(degree + 1)[1], atol=1e-6)
    np.testing.assert_allclose(levels, np.eye(degree)[0], atol=1e-6)


@pytest.mark.parametrize("degree", [1, 2, 5, 9])
def test_continuous_laws_cancel_taylor_terms(degree):
    def uniform_mean(g):
        return integrate.quad(g, -1, 1)[0] / 2

    def arcsine_mean(g):
        return integrate.quad(g, -0.5, 0.5, weight="alg", wvar=(-0.5, -0.5))[0] / math.pi

    assert_cancels_taylor_terms(Uniform(half_width=1), degree, uniform_mean)
    assert_cancels_taylor_terms("arcsine", degree, arcsine_mean)


@given(st.dictionaries(st.integers(-6, 6), st.integers(1, 9), min_size=2, max_size=6))
def test_any_discrete_law_cancels_taylor_terms(counts):
    points = np.array(list(counts)) / 4
    mass = np.array(list(counts.values())) / sum(counts.values())
    law = Discrete(points, probabilities=mass)
    assert_cancels_taylor_terms(law, len(points) - 1, lambda g: mass @ g(points))


@pytest.mark.parametrize("smoothness", [2, 3])
def test_signs_give_the_spsa_weight(smoothness):
    k0, k1 = build_kernels(smoothness=smoothness, law="signs")
    np.testing.assert_allclose([k0(U), k1(U)], [U, np.ones_like(U)], atol=1e-12)


@pytest.mark.parametrize(
    ("law", "smoothness"),
    [(Signs(), 4), (Discrete([1]), 2), (Discrete([-1, 2, 2]), 3), (Discrete([-1, 0, 1]), 4)],
)
def test_a_law_with_too_few_points_is_refused(law, smoothness):
    with pytest.raises(ValueError, match="too few points"):
        Kernel(smoothness=smoothness, law=law)


def test_high_degree_kernels_are_accurate_in_float32():
    k0, _ = build_kernels(smoothness=20)
    np.testing.assert_allclose(k0(jnp.asarray(U)), k0(U), atol=1e-4 * np.abs(k0(U)).max())


def test_laws_draw_from_their_distributions():
    key, shape = jax.random.key(0), (20_000,)
    for law, truth in [
        (Uniform(half_width=2), stats.uniform(-2, 4)),
        (Arcsine(), stats.arcsine(-0.5, 1)),
    ]:
        assert stats.kstest(law.sample(key, shape, jnp.float32), truth.cdf).statistic < 0.02
    draws = Discrete([3, -1, 0], probabilities=[0.2, 0.7, 0.1]).sample(key, shape, jnp.float32)
    np.testing.assert_allclose([np.mean(draws == u) for u in (3, -1, 0)], [0.2, 0.7, 0.1], 0, 0.015)


def test_moments_match_their_formulas():
    assert Kernel().moments(1) == pytest.approx((12, 12 / 32), rel=1e-4)
    assert Kernel().moments(7).second == pytest.approx(12 * 7)
    assert Kernel(smoothness=5).moments(10).second == pytest.approx(750)
    product = Kernel(smoothness=5, form="product")
    assert product.moments(10).second == pytest.approx(750 * 2.25**9)
    assert product.moments(10**6) == (math.inf, math.inf)
    assert Kernel(law="signs").moments(10**10) == pytest.approx((1e10, 1e15), rel=1e-4)


@pytest.mark.parametrize("form", ["product", "radial"])
def test_moments_match_the_draws(form):
    kernel = Kernel(smoothness=4, form=form)
    keys = jax.random.split(jax.random.key(0), 200_000)
    draws = jax.jit(jax.vmap(lambda key: kernel.draw(key, jnp.zeros(3))))(keys)
    length, size = np.linalg.norm(np.array(draws, float), axis=2)
    assert kernel.moments(3) == pytest.approx((np.mean(size**2), np.mean(length**4 * size)), 0.03)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Kernel(smoothness=1.5), "smoothness must"),
        (lambda: Kernel(law="unifrom"), "Did you mean 'uniform'"),
        (lambda: Kernel(form="radail"), "Did you mean 'radial'"),
        (lambda: Kernel().moments(0), "dim must"),
        (lambda: Uniform(half_width=0), "half_width must"),
        (lambda: Discrete([0, np.nan]), "points must"),
        (lambda: Discrete([0, 1], probabilities=[0.5, 0.6]), "sum to 1"),
        (
            lambda: jax.eval_shape(
                Kernel(smoothness=4, form="product").draw, jax.random.key(0), np.zeros(1000)
            ),
            "radial form",
        ),
    ],
)
def test_bad_settings_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
