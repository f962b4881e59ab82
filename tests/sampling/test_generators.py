"""Keys of JAX's other generators, which under `vmap` draw from a batch's first key alone."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import randjax
from randjax import sampling
from randjax.checks.keys import as_threefry, neighbour, read_key


@pytest.fixture(params=["rbg", "unsafe_rbg"])
def keys(request):
    return jax.random.split(jax.random.key(0, impl=request.param), 3)


def assert_alone_equals_in_company(fn, keys):
    together, alone = jax.jit(jax.vmap(fn))(keys), jax.jit(fn)(keys[2])
    chex.assert_trees_all_close(jax.tree.map(lambda leaf: leaf[2], together), alone, atol=1e-5)


def test_draws_and_derived_keys_ignore_their_company(keys):
    def use(key):
        count = jax.random.key_data(key)[0] % 100
        derived = sampling.split(key), sampling.fold_in(key, count), neighbour(key, step=count)
        return (
            sampling.normal(key, (3,)),
            sampling.rademacher(key, (40,)),
            sampling.uniform(key, (3,), jnp.float16),
            [jax.random.key_data(item) for item in derived],
        )

    assert_alone_equals_in_company(use, keys)


def test_derived_keys_are_those_of_jax(keys):
    assert (sampling.split(keys[0], 3) == jax.random.split(keys[0], 3)).all()
    assert sampling.fold_in(keys[0], 7) == jax.random.fold_in(keys[0], 7)


def test_a_run_ignores_its_company(keys):
    def noisy(x, key):
        return jnp.sum((x - 1) ** 2) + 0.01 * jax.random.normal(key)

    def run(key):
        return randjax.minimize(noisy, jnp.zeros(2), key=key, budget=30, method="matyas").x

    assert_alone_equals_in_company(run, keys)


def test_the_rows_of_a_group_share_their_noise(keys):
    rows = jax.vmap(lambda group: jax.random.normal(neighbour(keys[0], lane=group)))
    first, second, third, fourth = rows(jnp.array([0, 1, 0, 1]))
    assert first == third != second == fourth


def test_every_word_of_a_key_counts():
    keys = jax.random.wrap_key_data(jnp.eye(5, 4, dtype=jnp.uint32), impl="rbg")
    assert len(np.unique(jax.random.key_data(jax.vmap(as_threefry)(keys)), axis=0)) == 5


@pytest.mark.parametrize("default", ["threefry2x32", "rbg"])
@pytest.mark.parametrize("impl", ["threefry2x32", "rbg"])
def test_old_style_keys_are_read_whatever_the_default_generator(default, impl):
    expected = sampling.normal(jax.random.key(3, impl=impl))
    with jax.default_prng_impl(default):
        key = jax.random.PRNGKey(3, impl=impl)
        assert read_key(key) == jax.random.key(3, impl=impl)
        assert sampling.normal(key) == expected
