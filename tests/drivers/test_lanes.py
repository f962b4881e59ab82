"""Batching with the seeds last must compute what `jax.vmap` does."""

import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from randjax.drivers.compiled import lanes

SEEDS = 5
MATRIX = np.arange(12.0, dtype=np.float32).reshape(3, 4) / 7
INPUTS = np.random.default_rng(0).normal(size=(SEEDS, 3, 4)).astype(np.float32)


def loops(x):
    counted = lax.fori_loop(
        0, jnp.int32(3), lambda i, c: (c[1], c[0] * x[i], c[2] + i), (x[0] * 0, MATRIX[0], 0)
    )
    uneven = lax.while_loop(
        lambda c: c[0] < 9, lambda c: (c[0] + abs(x[0, 0]) + 0.5, c[1] + 1), (0.0, 0)
    )
    return counted, uneven, lax.scan(lambda c, row: (c + row, c), x[0], x)


def branches(x):
    shared = lax.cond(jnp.int32(1) > 0, lambda: (MATRIX, 1.0), lambda: (x, 2.0))
    own = lax.switch(jnp.argmin(x[:, 0]), [jnp.sin, jnp.cos, lambda _: MATRIX], x)
    return shared, own


def indexing(x):
    own, shared = jnp.argmax(x[:, 0]), jnp.int32(1)
    return (
        x[own],
        x[shared],
        x[1, own],
        jnp.asarray(MATRIX)[own],
        x[::2, 1::2],
        x[::-1],
        lax.dynamic_slice(x, (own - 5, 0), (1, 4)),
        lax.dynamic_slice(x, (own + 2, 1), (1, 4)),
        lax.dynamic_update_slice(x, x[:1], (shared, shared)),
        x.at[own].set(0.0),
        x[jnp.argsort(x[:, 1])],
    )


def shapes(x):
    return (
        x.T,
        x.ravel(),
        x[:, None],
        jnp.pad(x, 1),
        jnp.pad(x, 1, constant_values=x[0, 0]),
        jnp.concatenate([x, MATRIX]),
        jnp.stack([x[0], MATRIX[0]], axis=-1),
        jnp.split(x, 2, axis=1),
        list(x),
        lax.reshape(x, (12,), (1, 0)),
        x.view(jnp.uint32),
        x.view(jnp.uint8),
    )


def arithmetic(x):
    return (
        x + x[0, 0],
        x * MATRIX[:, :1],
        x[:1] - x[:, :1],
        jnp.where(x[0, 0] > 0, x, MATRIX),
        jax.nn.relu(x),
        jnp.clip(x, -(x[0, 0] ** 2), 1),
        x**3,
        lax.complex(x, MATRIX).imag,
        x.sum(),
        x.max(axis=1),
        x.prod(axis=0),
        (x > 0).any(axis=0),
        jnp.tile(x, 20).sum(axis=1),
        x[:0].sum(),
        jnp.cumsum(x, axis=1),
        jnp.sort(x),
        jnp.linalg.norm(x),
    )


def products(x):
    return (
        x @ x.T,
        MATRIX @ x[0],
        x[0] @ x[1],
        x.T @ MATRIX,
        jnp.outer(x[0], x[1]),
        jnp.einsum("ij,ij->j", x, MATRIX),
        jnp.einsum("ij,ik->jk", x, x[:, :2]),
        jnp.tensordot(x, x),
        jnp.linalg.solve(x @ x.T + jnp.eye(3), x),
    )


def randomness(x):
    key = jax.random.key(jnp.argmax(x))
    return jax.random.normal(lax.cond(x[0, 0] > 0, lambda: key, lambda: jax.random.key(9)), (2,))


def with_seeds_last(fn):
    return lambda x: lanes.seeds_last(lambda: fn(x))


@pytest.mark.parametrize(
    "fn", [loops, branches, indexing, shapes, arithmetic, products, randomness]
)
def test_agrees_with_vmap(fn, caplog):
    with caplog.at_level("INFO", lanes.__name__):
        ours = jax.jit(jax.vmap(with_seeds_last(fn)))(INPUTS)
    assert not caplog.records
    chex.assert_trees_all_close(ours, jax.jit(jax.vmap(fn))(INPUTS), rtol=1e-5, atol=1e-5)


def test_the_seeds_really_go_last():
    program = str(jax.make_jaxpr(jax.vmap(with_seeds_last(jnp.sin)))(INPUTS))
    assert f"f32[3,4,{SEEDS}] = sin" in program


def test_a_rule_that_no_longer_fits_jax_only_costs_speed(monkeypatch):
    monkeypatch.setitem(lanes.RULES, "sin", lambda equation, *_: equation.params["renamed"])
    np.testing.assert_allclose(
        jax.vmap(with_seeds_last(jnp.sin))(INPUTS), np.sin(INPUTS), atol=1e-6
    )


def test_nested_and_unbatched_calls():
    run = with_seeds_last(loops)
    grid = np.stack([INPUTS, 2 * INPUTS])
    nested = jax.jit(jax.vmap(jax.vmap(run)))(grid)
    alone = jax.jit(run)(grid[1, 3])
    chex.assert_trees_all_close(jax.tree.map(lambda leaf: leaf[1, 3], nested), alone, rtol=1e-5)
    chex.assert_trees_all_close(alone, jax.jit(loops)(grid[1, 3]), rtol=1e-5)


def test_callbacks_still_run_for_each_seed():
    seen = []

    def noted(x):
        jax.debug.callback(seen.append, x[0, 0])
        return x

    jax.vmap(with_seeds_last(noted))(INPUTS)
    jax.effects_barrier()
    np.testing.assert_array_equal(np.sort(seen), np.sort(INPUTS[:, 0, 0]))


def test_seeds_shard_over_devices():
    script = """
import jax, jax.numpy as jnp, numpy as np, randjax
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
jax.config.update("jax_num_cpu_devices", 2)

@jax.vmap
def run(key):
    def fn(x, key):
        return jnp.sum((x - 1) ** 2) + 0.01 * jax.random.normal(key)
    return randjax.minimize(fn, jnp.zeros(3), key=key, budget=40, method="matyas").x

keys = jax.random.split(jax.random.key(0), 8)
expected = np.asarray(jax.jit(run)(keys))
mesh = jax.make_mesh((2,), ("seeds",), axis_types=(AxisType.Auto,))
sharded = jax.device_put(keys, NamedSharding(mesh, P("seeds")))
np.testing.assert_allclose(jax.jit(run)(sharded), expected, atol=1e-5)
mapped = jax.shard_map(run, mesh=mesh, in_specs=P("seeds"), out_specs=P("seeds"), check_vma=False)
np.testing.assert_allclose(jax.jit(mapped)(sharded), expected, atol=1e-5)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
