"""The sampler against Random123's known answers, `jax.random` and SciPy's distributions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from randjax import sampling
from randjax.checks.keys import neighbour
from randjax.sampling.draws import _normal_pair
from randjax.sampling.threefry import threefry

KEY = jax.random.key(0)
LAWS = [sampling.uniform, sampling.normal, sampling.rademacher]
SIGNIFICANCE = 1e-3


@pytest.mark.parametrize(
    ("key", "counter", "block"),
    [
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((0xFFFFFFFF,) * 2, (0xFFFFFFFF,) * 2, (0x1CB996FC, 0xBB002BE7)),
        ((0x13198A2E, 0x03707344), (0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_known_answers(key, counter, block):
    assert tuple(map(int, threefry(tuple(np.uint32(key)), tuple(np.uint32(counter))))) == block


@given(st.integers(0, 2**31 - 1), st.integers(0, 2**32 - 1))
def test_derived_keys_equal_those_of_jax(seed, data):
    for key in (jax.random.key(seed), jax.random.PRNGKey(seed)):
        assert jnp.all(sampling.fold_in(key, data) == jax.random.fold_in(key, data))
        assert jnp.all(sampling.split(key, 3) == jax.random.split(key, 3))


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.float64])
@pytest.mark.parametrize(
    ("draw", "law"), [(sampling.uniform, "uniform"), (sampling.normal, "norm")]
)
def test_distribution(draw, law, dtype, x64):
    sample = np.asarray(draw(KEY, (500_000, 2), dtype))
    assert sample.dtype == dtype
    for column in (sample[:, 0], sample[:, 1], sample.ravel()):
        assert stats.kstest(column, law).pvalue > SIGNIFICANCE
    cells = np.histogram2d(*getattr(stats, law).cdf(sample.T), bins=32, range=[[0, 1]] * 2)[0]
    assert stats.chisquare(cells.ravel()).pvalue > SIGNIFICANCE


def test_normal_tails():
    sample = abs(np.asarray(sampling.normal(KEY, (4_000_000,))))
    for level in (3, 4):
        beyond = int((sample > level).sum())
        assert stats.binomtest(beyond, len(sample), 2 * stats.norm.sf(level)).pvalue > SIGNIFICANCE


def test_box_muller_is_exact_in_float32_to_the_extreme_words():
    words = np.uint32([0, 1, 2, 12345, 2**30, 2**31 - 1, 2**31, 3 * 2**30, 2**32 - 2**24])
    first, second = np.meshgrid(words, words)
    radius = np.sqrt(-2 * np.log(((first >> 1) | 1) / 2**31))
    angle = (second | 1).view(np.int32) * np.pi / 2**32
    expected = radius * np.sin(angle), radius * np.cos(angle) * (1 - 2.0 * (second & 1))
    np.testing.assert_allclose(
        _normal_pair(jnp.array(first), jnp.array(second)), expected, atol=2e-6
    )


def assert_uncorrelated(columns):
    """Correlations times √n are standard normal: none is extreme, and nor is their spread."""
    pairs = np.triu_indices(columns.shape[1], 1)
    scores = np.corrcoef(columns.T)[pairs] * np.sqrt(len(columns))
    assert abs(scores).max() < stats.norm.isf(SIGNIFICANCE / len(scores))
    assert scores.std() == pytest.approx(1, abs=0.1)
    assert abs(columns.mean(axis=0) / columns.std(axis=0)).max() * np.sqrt(len(columns)) < 4.5


@pytest.mark.parametrize("draw", LAWS)
def test_coordinates_seeds_steps_and_lanes_are_independent(draw):
    def centred(key):
        return draw(key, (41,), jnp.float32) - 0.5 * (draw is sampling.uniform)

    root = sampling.fold_in(KEY, 0)
    count = jnp.arange(20_000)
    for key_at in (
        jax.random.key,
        lambda i: neighbour(root, step=i),
        lambda i: neighbour(root, lane=i),
    ):
        rows = np.asarray(jax.vmap(centred)(jax.vmap(key_at)(count)))
        assert_uncorrelated(rows.reshape(-1, 82))


@pytest.mark.parametrize("draw", LAWS)
@pytest.mark.parametrize("shape", [(), (3,), (5, 9)])
def test_draws_do_not_depend_on_batching(draw, shape):
    keys = jax.random.split(KEY, (2, 3))
    nested = jax.vmap(jax.vmap(lambda key: draw(key, shape)), in_axes=1, out_axes=1)(keys)
    assert nested.shape == (2, 3, *shape)
    np.testing.assert_allclose(nested[1, 2], draw(keys[1, 2], shape), atol=1e-6)
    np.testing.assert_array_equal(
        draw(jax.random.key_data(keys[1, 2]), shape), draw(keys[1, 2], shape)
    )


def test_uniform_takes_a_range():
    sample = sampling.uniform(KEY, (5000, 2), minval=jnp.array([-3, 10]), maxval=11)
    np.testing.assert_allclose([sample.min(0), sample.max(0)], [[-3, 10], [11, 11]], atol=0.03)


def test_other_dtypes_go_to_jax():
    assert sampling.uniform(KEY, (4,), jnp.bfloat16).dtype == jnp.bfloat16
    assert sampling.normal(KEY, (0, 2)).shape == (0, 2)
