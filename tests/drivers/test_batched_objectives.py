"""Under `vmap(minimize)` an objective is the same function as alone, whatever it is built from."""

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import randjax
from randjax.compiler.batcher import lanes

KEYS = jax.random.split(jax.random.key(0), 3)
START = jnp.array([0.5, 0.8, 1.1])


def search(fn, key):
    """The lowest value that the search saw, and where."""
    state = randjax.minimize(fn, START, key=key, budget=12, method="matyas", scale=0.1).state
    return state.best_x, state.best_value


def assert_same_function(fn, caplog):
    with caplog.at_level("INFO", lanes.__name__):
        points, values = jax.jit(jax.vmap(lambda key: search(fn, key)))(KEYS)
    assert not caplog.records
    alone = jax.jit(fn)
    np.testing.assert_allclose(values, [alone(point) for point in points], rtol=1e-4)
    assert len(set(values.tolist())) > 1


def clamped_slices(x):
    start = jnp.int32(-1)
    x = lax.dynamic_update_slice_in_dim(x, x[2:] ** 2, start, 0, allow_negative_indices=False)
    return jnp.sum(lax.dynamic_slice_in_dim(x, start, 2, allow_negative_indices=False) ** 2)


def checked(x):
    return jnp.sum(eqx.error_if(x, jnp.any(x > 100), "too far") ** 2)


def checked_through_a_loop(x):
    def too_far(carry):
        return eqxi.unvmap_any(carry[1][0] > 100)

    failed, x = lax.while_loop(too_far, lambda carry: (too_far(carry), carry[1] / 2), (False, x))
    return jnp.sum(eqx.error_if(x, eqxi.nonbatchable(failed), "too far") ** 2)


def with_a_reference_of_its_own(x):
    total = jax.new_ref(x[0] ** 2)
    total[...] += x[1] ** 2
    return total[...]


@pytest.mark.parametrize(
    "fn", [clamped_slices, checked, checked_through_a_loop, with_a_reference_of_its_own]
)
def test_plain_jax_and_equinox(fn, caplog):
    assert_same_function(fn, caplog)


def test_a_check_that_fails_still_raises():
    def refuses(x):
        return jnp.sum(eqx.error_if(x, x[0] < 100, "too near"))

    with pytest.raises(Exception, match="too near"):
        jax.block_until_ready(jax.vmap(lambda key: search(refuses, key))(KEYS))


def test_a_closed_over_reference_is_read_at_each_run(caplog):
    centre = jax.new_ref(jnp.zeros(3))

    def distance(x):
        return jnp.sum((x - centre[...]) ** 2)

    assert_same_function(distance, caplog)
    for shift in (0.0, 5.0):
        centre[...] = jnp.full(3, shift)
        x, value = search(distance, KEYS[0])
        np.testing.assert_allclose(value, np.sum((x - shift) ** 2), rtol=1e-5)


def test_the_index_of_a_named_axis():
    def run(key):
        return search(lambda x: jnp.sum((x - lax.axis_index("seeds")) ** 2), key)

    points, values = jax.vmap(run, axis_name="seeds")(KEYS)
    np.testing.assert_allclose(values, ((points - np.arange(3)[:, None]) ** 2).sum(1), rtol=1e-5)


def test_an_adaptive_diffrax_solve(caplog):
    diffrax = pytest.importorskip("diffrax")

    def miss(x):
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, _: x[2] - x[1] * y),
            diffrax.Heun(),
            t0=0.0,
            t1=1.0,
            dt0=0.1,
            y0=x[0],
            stepsize_controller=diffrax.PIDController(rtol=1e-3, atol=1e-5),
        )
        return solution.ys[0] ** 2

    assert_same_function(miss, caplog)


def test_an_optimistix_root(caplog):
    optx = pytest.importorskip("optimistix")

    def root(x):
        solver = optx.Newton(rtol=1e-5, atol=1e-5)
        return jnp.sum(optx.root_find(lambda y, x: y**3 + y - x, solver, jnp.ones(3), x).value ** 2)

    assert_same_function(root, caplog)


def test_a_flax_network(caplog):
    nn = pytest.importorskip("flax.linen")
    layers = [nn.Conv(2, (2,)), nn.gelu, nn.LayerNorm(), nn.MultiHeadAttention(1), nn.Dense(1)]
    network = nn.Sequential(layers)
    weights = jax.jit(network.init)(KEYS[0], START[:, None])
    assert_same_function(lambda x: jnp.sum((network.apply(weights, x[:, None]) - x) ** 2), caplog)
