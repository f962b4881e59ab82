"""What the core does around a method's hooks."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import randjax

KEY = jax.random.key(0)


class Recorder(randjax.Algorithm):
    """Proposes four fixed points, one masked and two sharing noise, and keeps what it is told."""

    def start(self, key, task):
        return {"values": jnp.zeros(4, task.dtype), "updates": 0}

    def propose(self, key, state, task):
        points = jnp.array([[1.0], [jnp.nan], [3.0], [4.0]])
        mask = jnp.array([True, False, True, True])
        return randjax.Batch(points, mask=mask, groups=jnp.array([0, 1, 0, 3]))

    def update(self, state, batch, values, task):
        return {"values": values, "updates": state["updates"] + 1}

    def estimate(self, state, task):
        return task.x0, jnp.inf


def sphere(x):
    return jnp.sum(x**2)


def test_masked_and_non_finite_values_arrive_as_infinity():
    method = Recorder()
    batch, state = method.ask(KEY, method.init(KEY, [0.5], bounds=(0, 3.5)))
    np.testing.assert_array_equal(batch.x[:, 0], [1, 0.5, 3, 3.5])
    state, info = method.tell(state, batch, [-np.inf, -100, np.nan, 2])
    np.testing.assert_array_equal(state.method["values"], [np.inf, np.inf, np.inf, 2])
    assert (info.evaluations, info.best_value, method.recommend(state)) == (3, 2, 3.5)


def test_a_batch_cut_by_the_budget_counts_but_does_not_update():
    method = Recorder()
    state = method.init(KEY, [0.0], budget=5)
    counts = []
    for key in jax.random.split(KEY, 3):
        state, info = method.step(key, state, sphere)
        counts.append((int(info.evaluations), bool(info.done), int(state.method["updates"])))
    assert counts == [(3, False, 1), (5, True, 1), (5, True, 1)]


@pytest.mark.parametrize(
    "fn", [lambda x, key: jax.random.normal(key), randjax.BlackBox(lambda x, rng: rng.normal())]
)
def test_rows_of_a_group_share_their_noise(fn):
    stepped = Recorder().step(KEY, Recorder().init(KEY, [0.0]), fn)[0]
    run = randjax.minimize(fn, [0.0], key=KEY, budget=3, confirm=0, method=Recorder()).state
    for first, _, third, fourth in (stepped.method["values"], run.method["values"]):
        assert first == third != fourth


@pytest.mark.parametrize("wrap", [lambda fn: fn, randjax.BlackBox])
def test_evaluation_index_skips_masked_rows(wrap):
    fn = wrap(lambda x, evaluation: evaluation)
    result = randjax.minimize(fn, [0.0], key=KEY, budget=9, confirm=3, method=Recorder())
    np.testing.assert_array_equal(result.state.method["values"], [4, np.inf, 5, 6])
    assert result.value == 8  # the mean of 7, 8 and 9
    assert result.value_error == pytest.approx(3**-0.5)


def test_step_is_ask_evaluate_tell_and_bound_methods_jit():
    method = randjax.AdaptiveMatyas(step_size=[0.5, 0.1])
    stepped = told = method.init(KEY, [1, 2])
    step, ask, tell = (
        jax.jit(method.step, static_argnums=2),
        jax.jit(method.ask),
        jax.jit(method.tell),
    )
    for key in jax.random.split(KEY, 20):
        stepped, _ = step(key, stepped, sphere)
        batch, told = ask(key, told)
        told, _ = tell(told, batch, jax.vmap(sphere)(batch.x))
    chex.assert_trees_all_close(stepped, told, rtol=1e-5)
    assert stepped.best_value < 5


def test_tell_wants_one_value_for_each_row():
    batch, state = Recorder().ask(KEY, Recorder().init(KEY, [0.0]))
    with pytest.raises(ValueError, match=r"shape \(4,\).*got an array of shape \(3,\)"):
        Recorder().tell(state, batch, np.zeros(3))


def test_a_method_that_asks_for_nothing_ends():
    class Idle(Recorder):
        def propose(self, key, state, task):
            return randjax.Batch(jnp.zeros((4, 1)), mask=jnp.zeros(4, bool))

    result = randjax.minimize(sphere, [2.0], key=KEY, budget=10, method=Idle())
    assert (result.status, result.evaluations, result.value) == (randjax.Status.CONVERGED, 1, 4)


def test_an_update_that_changes_a_shape_is_named():
    class Shrinking(Recorder):
        def update(self, state, batch, values, task):
            return {**state, "values": values[:2]}

    with pytest.raises(TypeError, match=r"Shrinking.update.*\['values'\]"):
        randjax.minimize(sphere, [2.0], key=KEY, budget=10, method=Shrinking())
