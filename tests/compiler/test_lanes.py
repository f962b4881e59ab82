"""Batching with the seeds last must compute what `jax.vmap` does."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from randjax.compiler.batcher import lanes
from randjax.compiler.batcher.lane_rules import Rule
from randjax.compiler.control_flow import fusion_barrier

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
        jnp.cumsum(jnp.tile(x.ravel(), 3)).sum(),
        jnp.cumsum(jnp.tile(x, 25), axis=1).T[3:].min(axis=0),
        (jnp.cumsum(jnp.tile(x[:1], 9), axis=1) > -5).all(),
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


def test_only_arrays_that_it_batches_itself_can_be_too_large(monkeypatch):
    def large(x):
        return jnp.sort(jnp.tile(x, 200))[:, :4]

    def is_batched_here(fn):
        uses = []
        monkeypatch.setitem(lanes.RULES, "sin", Rule(lambda *_: uses.append(1)))
        jax.eval_shape(jax.vmap(with_seeds_last(lambda x: jnp.sin(fn(x)))), INPUTS)
        return bool(uses)

    assert not is_batched_here(large)
    assert is_batched_here(jax.custom_batching.sequential_vmap(large))


def test_a_barrier_leaves_shared_values_shared():
    def fn(x):
        return lanes.seeds_last(
            lambda: fusion_barrier(lax.optimization_barrier((x, jnp.asarray(MATRIX))))
        )

    chex.assert_trees_all_equal(jax.vmap(fn, out_axes=(0, None))(INPUTS), (INPUTS, MATRIX))


def test_the_switch_leaves_the_seeds_first(monkeypatch):
    monkeypatch.setenv("RANDJAX_SEEDS_LAST", "0")
    program = str(jax.make_jaxpr(jax.vmap(with_seeds_last(jnp.sin)))(INPUTS))
    assert f"f32[{SEEDS},3,4] = sin" in program
    monkeypatch.setenv("RANDJAX_SEEDS_LAST", "perhaps")
    with pytest.raises(ValueError, match="RANDJAX_SEEDS_LAST must be 0 or 1"):
        with_seeds_last(jnp.sin)(INPUTS)


@pytest.mark.parametrize(
    "apply",
    [
        lambda equation, *_: equation.params["renamed"],
        lambda equation, operands, seeds: operands[0].array.T,
    ],
    ids=["raises", "wrong shape"],
)
def test_a_rule_that_no_longer_fits_jax_only_costs_speed(monkeypatch, apply):
    monkeypatch.setitem(lanes.RULES, "sin", Rule(apply))
    np.testing.assert_allclose(
        jax.vmap(with_seeds_last(jnp.sin))(INPUTS), np.sin(INPUTS), atol=1e-6
    )


def test_a_rule_is_not_used_with_a_parameter_that_it_does_not_know(monkeypatch):
    def only_forwards(equation, operands, seeds):
        return lax.cumsum(operands[0].array, equation.params["axis"])

    monkeypatch.setitem(lanes.RULES, "cumsum", Rule(only_forwards, "axis"))
    backwards = jax.vmap(with_seeds_last(lambda x: lax.cumsum(x, 0, reverse=True)))(INPUTS)
    np.testing.assert_allclose(backwards, INPUTS[:, ::-1].cumsum(axis=1)[:, ::-1], atol=1e-6)


def test_a_branch_for_another_platform_is_not_compiled():
    def elsewhere(x):
        return jax.ffi.ffi_call("only_on_a_tpu", x, vmap_method="expand_dims")(x)

    run = with_seeds_last(lambda x: lax.platform_dependent(x, tpu=elsewhere, default=jnp.sin))
    np.testing.assert_allclose(jax.jit(jax.vmap(run))(INPUTS), np.sin(INPUTS), atol=1e-6)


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
