import os
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import randjax

KEY = jax.random.key(0)
X = np.array([1.0, -2.0, 0.5], np.float32)


def square(x):
    return jnp.sum(x**2)


def test_equinox_module_gets_the_structure_of_filter_grad():
    model = eqx.nn.MLP(2, "scalar", 2, 1, activation=jnp.tanh, key=KEY)

    def loss(model, x, *, target):
        return (model(x) - target) ** 2

    estimate = eqx.filter_jit(randjax.grad(loss, estimator="coordinate"))
    expected = eqx.filter_grad(loss)(model, jnp.ones(2), target=1.0)
    grads = estimate(model, jnp.ones(2), target=1.0, key=KEY)
    assert eqx.tree_equal(grads, expected, rtol=1e-2, atol=1e-3)

    mask = eqx.tree_at(lambda m: m.layers[1], jax.tree.map(lambda _: False, model), True)
    estimate = eqx.filter_jit(randjax.grad(loss, estimator="coordinate", mask=mask))
    expected = eqx.tree_at(
        lambda m: m.layers[0], expected, replace_fn=lambda t: jax.tree.map(jnp.zeros_like, t)
    )
    grads = estimate(model, jnp.ones(2), target=1.0, key=KEY)
    assert eqx.tree_equal(grads, expected, rtol=1e-2, atol=1e-3)


@pytest.mark.parametrize(
    ("options", "evaluations", "keys", "value"),
    [
        ({}, 6, 3, 0.75),
        ({"common_noise": False}, 6, 6, 0.75),
        ({"exact_value": True}, 7, 4, 0),
        ({"difference": "one-sided"}, 4, 1, 0),
        ({"difference": "one-sided", "common_noise": False}, 4, 4, 0),
        ({"difference": "one-point"}, 3, 3, 0.75),
    ],
)
def test_evaluations_their_keys_and_the_value(options, evaluations, keys, value):
    seen = []

    def untraceable(x, key):
        seen.append(tuple(jax.random.key_data(key).tolist()))
        return float(np.sum(np.asarray(x) ** 2))

    estimate = randjax.value_and_grad(untraceable, radius=0.5, directions=3, **options)
    assert estimate(jnp.zeros(3), key=KEY)[0] == pytest.approx(value)
    assert (len(seen), len(set(seen))) == (evaluations, keys)


def test_shared_noise_cancels_in_a_pair():
    estimate = randjax.grad(
        lambda x, key: square(x) + jax.random.normal(key), estimator="coordinate"
    )
    np.testing.assert_allclose(jax.jit(estimate)(X, key=KEY), 2 * X, atol=1e-3)


def test_result_depends_only_on_the_key():
    def run(key, batch_size=1, wrap=jax.jit):
        return wrap(randjax.grad(square, radius=0.5, directions=3, batch_size=batch_size))(
            X, key=key
        )

    expected = run(KEY)
    for other in (run(KEY, 2), run(KEY, 9), run(KEY, 2, lambda f: f), run(jax.random.PRNGKey(0))):
        np.testing.assert_allclose(other, expected, atol=1e-5)
    many = jax.vmap(run)(jnp.stack([jax.random.key(seed) for seed in range(8)]))
    np.testing.assert_allclose(many[0], expected, atol=1e-5)
    assert len(np.unique(many, axis=0)) > 3


def test_aux_comes_from_the_unperturbed_parameters():
    def fn(x):
        return square(x), {"x": x, "note": "text"}

    (value, aux), _ = randjax.value_and_grad(fn, has_aux=True)(X, key=KEY)
    assert (value, aux["note"]) == (5.25, "text")
    np.testing.assert_array_equal(randjax.grad(fn, has_aux=True)(X, key=KEY)[1]["x"], X)


def test_radius_schedules_and_arrays_for_each_leaf():
    # The central difference of x³ at 0 is the square of the radius.
    radius = {"a": lambda step: 1 / step, "b": jnp.array([0.5, 3.0])}
    estimate = randjax.grad(
        lambda p: p["a"] ** 3 + jnp.sum(p["b"] ** 3), estimator="coordinate", radius=radius
    )
    params = {"a": jnp.zeros(()), "b": jnp.zeros(2)}
    grads = jax.jit(estimate)(params, key=KEY, step=4)
    np.testing.assert_allclose([grads["a"], *grads["b"]], [1 / 16, 0.25, 9], rtol=1e-5)
    with pytest.raises(TypeError, match="step="):
        estimate(params, key=KEY)


def test_directions_with_a_non_finite_probe_are_left_out():
    def fn(x, key):
        failure = jax.random.choice(key, jnp.array([0, jnp.nan, jnp.inf, -jnp.inf]))
        return 3 * x + 1 + failure

    estimate = randjax.value_and_grad(fn, radius=0.5, directions=64)
    assert jax.jit(estimate)(0.0, key=KEY) == pytest.approx((1, 3), rel=1e-5)


def test_a_lost_axis_does_not_change_the_others():
    estimate = randjax.grad(
        lambda x: jnp.where(x[0] > 1, jnp.nan, square(x)), estimator="coordinate"
    )
    np.testing.assert_allclose(estimate(X, key=KEY), [0, -4, 1], atol=1e-3)


def test_no_finite_probe_gives_a_nan_value_and_zeros():
    value, grads = randjax.value_and_grad(lambda x: jnp.nan)(X, key=KEY)
    assert np.isnan(value)
    np.testing.assert_array_equal(grads, 0)


@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16])
def test_half_precision_keeps_its_bits_and_a_radius_below_its_spacing(dtype):
    params = jnp.array([1.0, -3.3, 0.0], dtype)
    before = np.asarray(params).tobytes()
    radius = float(jnp.finfo(dtype).eps) / 8
    assert params[0] + radius == params[0] - radius == params[0]

    def fn(x):
        assert x.dtype == dtype
        return x.astype(jnp.float32) @ X, x

    options = {"radius": radius, "directions": 100_000, "batch_size": 100_000, "has_aux": True}
    grads, seen = jax.jit(randjax.grad(fn, **options))(params, key=KEY)
    assert np.asarray(params).tobytes() == np.asarray(seen).tobytes() == before
    assert grads.dtype == dtype
    np.testing.assert_allclose(grads.astype(jnp.float32), X, atol=0.15)


def test_lost_precision_is_reported():
    with pytest.warns(UserWarning, match="radius is too small"):
        randjax.grad(square, radius=1e-9)(X, key=KEY)
    with pytest.warns(UserWarning, match="loss in float32"):
        jax.eval_shape(randjax.grad(square), jnp.ones(2, jnp.bfloat16), key=KEY)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("estimator", ["spsa", "sphere", "coordinate", "kernel"])
def test_each_leaf_keeps_its_dtype(estimator):
    params = [jnp.ones(2, dtype) for dtype in (jnp.bfloat16, jnp.float32, jnp.float64)]

    def fn(probe):
        assert [leaf.dtype for leaf in probe[:3]] == [leaf.dtype for leaf in params]
        return jnp.sum(probe[2])

    estimate = randjax.grad(fn, estimator=estimator, directions=2)
    with jax.numpy_dtype_promotion("strict"):
        grads = jax.eval_shape(estimate, [*params, jnp.arange(2)], key=KEY)
    assert [g.dtype for g in grads[:3]] == [leaf.dtype for leaf in params]
    assert grads[3] is None


@pytest.mark.parametrize("fn", [lambda x: 4 * x[None], lambda x: jnp.round(4 * x).astype(int)])
def test_losses_of_shape_one_or_integer_type(fn):
    assert randjax.value_and_grad(fn, radius=0.5)(1.0, key=KEY) == (4, 4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimator": "gausian"}, "Did you mean 'gaussian'"),
        ({"estimator": randjax.gradients.SPSA}, "an instance"),
        ({"difference": "two_sided"}, "Did you mean 'two-sided'"),
        ({"radius": 0}, "radius must be positive"),
        ({"radius": "big"}, "radius must be positive"),
        ({"radius": {"a": 0.1}}, "radius must have the structure"),
        ({"radius": np.ones(2)}, "its shape"),
        ({"directions": 0}, "directions must be at least 1"),
        ({"batch_size": 1.5}, "batch_size must be a whole number"),
        ({"mask": False}, "nothing to perturb"),
        ({"mask": X > 0}, "one Python bool"),
        ({"has_aux": True}, r"must return \(value, aux\)"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        randjax.grad(square, **options)(X, key=KEY)


@pytest.mark.parametrize(
    ("fn", "params", "key", "message"),
    [
        (square, X, 0, "jax.random.key"),
        (square, X + 1j, KEY, "Complex"),
        (square, np.arange(3), KEY, "float array"),
        (lambda x: x, X, KEY, r"\(3,\)"),
        (lambda x: (square(x), x), X, KEY, "has_aux=True"),
    ],
)
def test_bad_calls_are_named(fn, params, key, message):
    with pytest.raises((TypeError, ValueError), match=message):
        randjax.grad(fn)(params, key=key)


@pytest.mark.parametrize("directions", [1, 64])
def test_temporary_memory_is_within_three_copies(directions):
    params = [jax.ShapeDtypeStruct((512, 512), jnp.float32)] * 3

    def loss(params):
        hidden = params[0][:1]
        for weights in params:
            hidden = jnp.tanh(hidden @ weights)
        return jnp.sum(hidden)

    step = jax.jit(randjax.grad(loss, directions=directions)).lower(params, key=KEY).compile()
    assert step.memory_analysis().temp_size_in_bytes <= 3 * (3 * 512 * 512 * 4)


SHARDING = """
import sys
import jax, jax.numpy as jnp, numpy as np, randjax
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P

key = jax.random.key(0)
plain = {"w": jnp.arange(64.0).reshape(8, 8) / 64, "b": jnp.ones(8)}
loss = lambda p: jnp.sum(p["w"] ** 2) + jnp.sum(p["b"])
estimate = jax.jit(randjax.grad(loss, radius=0.5, directions=2))
expected = estimate(plain, key=key)
for kind in (AxisType.Auto, AxisType.Explicit):
    mesh = jax.make_mesh((2, 2), ("x", "y"), axis_types=(kind, kind))
    layout = {"w": NamedSharding(mesh, P("x", "y")), "b": NamedSharding(mesh, P("y"))}
    grads = estimate(jax.device_put(plain, layout), key=key)
    for name, leaf in grads.items():
        assert leaf.sharding.is_equivalent_to(layout[name], leaf.ndim), (kind, leaf.sharding)
        np.testing.assert_allclose(leaf, expected[name], atol=1e-3)
assert "optax" not in sys.modules
"""


def test_sharding_is_kept_and_optax_is_not_loaded():
    environment = {**os.environ, "JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    run = subprocess.run(
        [sys.executable, "-c", SHARDING], env=environment, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
