"""The helpers that spare the compiler work change no value."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from randjax.compiler.control_flow import fusion_barrier, select


@pytest.mark.parametrize("count", [2, 40])
def test_select_is_where_for_few_leaves_and_for_many(count):
    shared, keys = jnp.ones(2), jax.random.split(jax.random.key(0))
    first = [*jnp.arange(count, dtype=float), keys[0], 1, jnp.zeros(3), shared, None]
    second = [*-jnp.arange(count, dtype=float), keys[1], 2.5, jnp.float32(7), shared, None]

    def numbers(choose):
        def run(condition):
            chosen = choose(condition, first, second)
            return *chosen[:count], jax.random.key_data(chosen[count]), *chosen[count + 1 :]

        return jax.jit(run)(True), jax.jit(run)(False), jax.jit(jax.vmap(run))(np.eye(2)[0] > 0)

    def where(condition, *trees):
        return jax.tree.map(lambda a, b: jnp.where(condition, a, b), *trees)

    chex.assert_trees_all_equal(numbers(select), numbers(where), strict=True)
    assert select(jnp.array(True), first, second)[-2] is shared


def test_a_fusion_barrier_keeps_values_and_gradients():
    value, slope = jax.jit(jax.value_and_grad(lambda x: fusion_barrier({"y": x * x})["y"] * x))(2.0)
    assert (value, slope) == (8, 12)
