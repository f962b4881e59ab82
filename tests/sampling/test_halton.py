from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.stats import qmc

from randjax.sampling.halton import _permute, halton

PRIMES = [n for n in range(2, 300) if all(n % k for k in range(2, n))]
KEY = jax.random.key(0)


def radical_inverse(n, base):
    return (n % base + radical_inverse(n // base, base)) / base if n else Fraction(0)


def test_plain_points_are_scipys(x64):
    expected = qmc.Halton(1000, scramble=False).random(300)
    np.testing.assert_allclose(halton(np.arange(300), 1000), expected, rtol=1e-15)


@given(st.integers(0, 2**32 - 1) | st.sampled_from([2**24 + 1, 2**31 - 1, 2**31, 3**20 - 1]))
def test_float32_is_accurate_at_any_index(index):
    point = np.asarray(halton(index, len(PRIMES)))
    assert point.dtype == np.float32 and point.max() < 1
    expected = [float(radical_inverse(index, p)) for p in PRIMES]
    np.testing.assert_allclose(point, expected, rtol=4e-7)


@pytest.mark.parametrize("start", [0, 2**31 - 77])
def test_scrambling_keeps_one_point_in_each_interval(x64, start):
    points = np.asarray(halton(start + np.arange(2401), 20, key=KEY))
    for column, prime in zip(points.T, PRIMES, strict=False):
        count = max(prime**k for k in range(12) if prime**k <= 2401)
        cells = np.floor(column[:count] * count + 1e-11)
        np.testing.assert_array_equal(np.sort(cells), np.arange(count))


def test_scrambling_cures_the_correlation_of_high_dimensions():
    def correlations(points):
        return np.corrcoef(np.asarray(points).T)[np.triu_indices(1000, 1)]

    indices = np.arange(1, 257)
    assert np.median(correlations(halton(indices, 1000))) > 0.99
    scrambled = correlations(halton(indices, 1000, key=KEY))
    # Independent points have spread 1/16, and 0.27% of their pairs lie beyond three times that.
    assert scrambled.std() < 1.02 / 16
    assert np.mean(np.abs(scrambled) > 3 / 16) < 0.0035
    # The worst of the half million pairs varies much with the key, from 0.3 to 0.6.
    assert np.abs(scrambled).max() < 0.9


def test_a_scrambled_point_is_uniform_and_repeats_under_vmap():
    keys = jax.vmap(jax.random.key)(jnp.arange(4000))
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        points = jax.jit(jax.vmap(lambda k, n: halton(n, 8, key=k)))(keys, jnp.full(4000, 5))
    assert min(stats.kstest(column, "uniform").pvalue for column in np.asarray(points).T) > 1e-3
    assert np.abs(np.corrcoef(points.T) - np.eye(8)).max() < 0.06
    np.testing.assert_allclose(points[7], halton(5, 8, key=jax.random.PRNGKey(7)), atol=2e-7)


def test_scrambled_points_are_more_even_than_random_ones_in_both_precisions(x64):
    points = np.asarray(halton(np.arange(1, 513), 5, key=KEY))
    scipys = qmc.discrepancy(qmc.Halton(5, rng=0).random(512))
    assert qmc.discrepancy(points) < 1.5 * scipys
    single = halton(np.arange(1, 513), 5, key=KEY, dtype=jnp.float32)
    assert single.dtype == jnp.float32
    np.testing.assert_allclose(single, points, atol=3e-7)


def test_a_hundred_thousand_dimensions():
    first, second = np.asarray(halton(np.array([1, 2**31 - 1]), 100_000, key=KEY))
    assert min(first.min(), second.min()) >= 0 and max(first.max(), second.max()) < 1
    assert stats.kstest(first, "uniform").pvalue > 1e-3
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.015


def test_digits_are_permuted_when_products_overflow_32_bits():
    prime = 1_299_709
    digits = jnp.arange(prime, dtype=jnp.uint32)
    permuted = jax.jit(_permute)(digits, jnp.uint32(prime), jnp.uint32(3))
    np.testing.assert_array_equal(np.sort(permuted), digits)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"index": -1}, "index"),
        ({"index": 2**32}, "index"),
        ({"index": 1.5}, "index"),
        ({"dim": 0}, "dim"),
        ({"dim": 10**7}, "at most"),
        ({"dtype": jnp.int32}, "dtype"),
        ({"key": 0}, "key"),
        ({"key": np.zeros((3, 2), np.uint32)}, "one key"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        halton(**{"index": 1, "dim": 2, **arguments})
