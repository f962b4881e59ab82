import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from randjax.gradients import estimate_gradients, spall_gain

KEY = jax.random.key(0)


def loss(params, target):
    return jnp.sum((params - target) ** 2)


def train(optimiser, true_gradients):
    def step(carry, target):
        params, state = carry
        grads = jax.grad(loss)(params, target) if true_gradients else jnp.zeros(3)
        updates, state = optimiser.update(
            grads, state, params, value_fn=loss, target=target, meant_for_another_link=1.0
        )
        return (optax.apply_updates(params, updates), state), None

    start = jnp.array([2.0, -1.0, 0.0])
    return jax.lax.scan(step, (start, optimiser.init(start)), jnp.linspace(0.5, 1, 12))[0][0]


@pytest.mark.parametrize(
    "build",
    [
        lambda first: optax.chain(
            first, optax.clip_by_global_norm(1.0), optax.adamw(optax.linear_schedule(0.1, 0, 20))
        ),
        lambda first: optax.inject_hyperparams(lambda rate: optax.chain(first, optax.sgd(rate)))(
            spall_gain(0.2)
        ),
        lambda first: optax.chain(first, optax.MultiSteps(optax.adam(0.1), 3)),
        lambda first: optax.MultiSteps(optax.chain(first, optax.adam(0.1)), 1),
        lambda first: optax.apply_if_finite(optax.chain(first, optax.sgd(0.1)), 3),
    ],
    ids=["clip-adamw", "inject", "multisteps-after", "multisteps-around", "apply_if_finite"],
)
def test_exact_estimates_follow_the_path_of_true_gradients(build):
    # Central differences are exact on a quadratic.
    first = estimate_gradients(key=KEY, estimator="coordinate", radius=0.5)
    expected = train(build(optax.identity()), True)
    np.testing.assert_allclose(train(build(first), False), expected, atol=1e-4)


def test_radius_as_a_schedule_or_an_injected_hyperparameter():
    def slopes(optimiser):
        update = jax.jit(lambda state: optimiser.update(x, state, x, value_fn=lambda x: x**3))
        first, state = update(optimiser.init(x))
        return first, update(state)[0]

    x, radius = jnp.zeros(()), spall_gain(1.0, decay=1.0)
    injected = optax.inject_hyperparams(estimate_gradients, static_args="directions")
    for build in (estimate_gradients, injected):
        assert slopes(build(key=KEY, radius=radius, directions=2)) == pytest.approx((1, 1 / 4))
    with pytest.raises(TypeError, match="static_args"):
        slopes(optax.inject_hyperparams(estimate_gradients)(key=KEY, directions=2))


def test_masked_leaves_keep_their_gradients_and_directions_change():
    params = {"a": jnp.zeros(40), "b": jnp.zeros(2)}
    incoming = jax.tree.map(lambda leaf: leaf + 7, params)
    optimiser = estimate_gradients(
        key=jax.random.PRNGKey(0), mask=lambda p: {name: name == "a" for name in p}
    )
    update = jax.jit(
        lambda state, key=None: optimiser.update(
            incoming, state, params, value_fn=lambda p: p["a"][0] + 100 * p["b"][0] + 2, key=key
        )
    )
    first, state = update(optimiser.init(params))
    np.testing.assert_array_equal(first["b"], 7)
    np.testing.assert_allclose(np.abs(first["a"]), 1, rtol=1e-3)
    assert (state.count, state.value) == (1, pytest.approx(2))
    second = update(state)[0]["a"]
    assert not np.allclose(first["a"], second)
    assert not np.allclose(update(state, jax.random.key(1))[0]["a"], second)


def test_the_report_is_kept_in_a_state_of_constant_form():
    params = {"w": jnp.ones((2, 3)), "b": jnp.ones(3), "frozen": jnp.ones(1)}
    optimiser = estimate_gradients(
        key=jax.random.key(0, impl="rbg"),
        estimator="low_rank",
        directions=4,
        shaping="rank",
        mask={"w": True, "b": True, "frozen": False},
        report=True,
    )

    def step(state, _):
        value_fn = lambda p: jnp.sum(jnp.ones(2) @ p["w"] + p["b"])  # noqa: E731
        return optimiser.update(None, state, params, value_fn=value_fn)[1], None

    state, _ = jax.lax.scan(step, optimiser.init(params), length=2)
    assert state.report.fast == {"w": True, "b": False, "frozen": None}
    assert state.key_data.shape == (4,)
    assert np.ptp(state.report.values) > 0
    np.testing.assert_allclose(state.report.values.mean(axis=0), [state.value] * 4, rtol=1e-5)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda inner: optax.apply_if_finite(inner, 3),
        lambda inner: optax.conditionally_transform(inner, lambda step, **_: step < 3, True),
    ],
)
def test_a_conditional_wrapper_given_none_names_both_cures(wrap):
    x, first = jnp.ones(1), estimate_gradients(key=KEY, radius=0.5)

    def update(optimiser, grads):
        return optimiser.update(grads, optimiser.init(x), x, value_fn=jnp.sum)[0]

    around = wrap(optax.chain(first, optax.sgd(0.1)))
    with pytest.raises(TypeError, match=r"zeros_like.*wrap only the later links"):
        update(around, None)
    assert update(around, optax.tree.zeros_like(x)) == pytest.approx(-0.1)
    assert update(optax.chain(first, wrap(optax.sgd(0.1))), None) == pytest.approx(-0.1)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda inner: optax.masked(inner, {"a": True, "b": False}),
        lambda inner: optax.partition({0: inner, 1: optax.identity()}, {"a": 0, "b": 1}),
    ],
)
def test_a_wrapper_that_hides_leaves_points_to_mask(wrap):
    params = {"a": jnp.ones(()), "b": jnp.ones(())}
    optimiser = wrap(estimate_gradients(key=KEY, radius=0.5))

    def update(value_fn):
        return optimiser.update(params, optimiser.init(params), params, value_fn=value_fn)[0]

    with pytest.raises(TypeError, match=r"estimate_gradients\(mask="):
        update(lambda p: p["a"] * p["b"])
    with pytest.warns(UserWarning, match="hides some parameters"):
        assert update(lambda p: 3 * p["a"]) == {"a": 3, "b": 1}


def test_update_asks_for_what_it_lacks():
    optimiser, x = estimate_gradients(key=KEY), jnp.ones(2)
    with pytest.raises(TypeError, match="value_fn=loss"):
        optimiser.update(x, optimiser.init(x), x)


def test_spall_gain():
    gain = spall_gain(0.16, stability=100)
    np.testing.assert_allclose([gain(0), gain(899)], [0.16 / 101**0.602, 0.16 / 1000**0.602], 1e-5)
    assert spall_gain(1.0)(jnp.int32(2**31 - 1)) > 0
    with pytest.raises(ValueError, match="stability"):
        spall_gain(1.0, stability=-1)


@pytest.mark.parametrize("mask", [None, {"w": True, "b": False}])
def test_mapping_over_the_parameters_passes_the_report_by(mask):
    params = {"w": jnp.ones(3), "b": jnp.ones(2)}
    optimiser = optax.chain(estimate_gradients(key=KEY, mask=mask, report=True), optax.trace(0.9))
    state = optimiser.init(params)
    mapped = optax.tree_map_params(optimiser, lambda _, name: name, state, {"w": "W", "b": "B"})
    assert mapped[1].trace == {"w": "W", "b": "B"}
    assert jax.tree.all(jax.tree.map(np.array_equal, mapped[0], state[0]))
