"""How starts, bounds, scales and hyperparameters are read."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import Bounds

import randjax

KEY = jax.random.key(0)
METHOD = randjax.RandomSearch(batch_size=3)
INF = np.inf


def task_for(x0, **options):
    return METHOD.init(KEY, x0, **options).task


class Pair(NamedTuple):
    a: float
    b: float


@pytest.mark.parametrize(
    ("x0", "expected"),
    [
        (2, np.float32(2)),
        ([-1, 1], np.array([-1.0, 1.0])),
        ((0.5, 2), np.array([0.5, 2.0])),
        ([[1, 2], [3, 4]], np.array([[1.0, 2.0], [3.0, 4.0]])),
        (np.arange(3), np.arange(3.0)),
        ({"w": [1, 2], "b": 3}, {"w": np.array([1.0, 2.0]), "b": np.float32(3)}),
        (Pair(1, 2.0), Pair(np.float32(1), np.float32(2))),
        ([np.ones(2), np.zeros(1)], [np.ones(2), np.zeros(1)]),
    ],
)
def test_start_keeps_its_structure_as_floats(x0, expected):
    x = METHOD.recommend(METHOD.init(KEY, x0))
    assert jax.tree.structure(x) == jax.tree.structure(expected)
    for leaf, wanted in zip(jax.tree.leaves(x), jax.tree.leaves(expected), strict=True):
        assert leaf.dtype == jnp.float32
        np.testing.assert_array_equal(leaf, np.float32(wanted), strict=True)


def test_module_passes_its_other_leaves_through():
    class Model(eqx.Module):
        weight: jax.Array
        counter: jax.Array
        dropout: eqx.nn.Dropout
        activation: object

    model = Model(jnp.ones(2), jnp.arange(3), eqx.nn.Dropout(0.25), jnp.tanh)
    loss = lambda m: jnp.sum(m.activation(m.weight) ** 2) + m.counter[2]  # noqa: E731
    result = randjax.minimize(loss, model, key=KEY, budget=200, method="adaptive_matyas")
    assert result.state.task.dim == 2
    assert result.x.dropout.p == 0.25 and result.x.activation is jnp.tanh
    np.testing.assert_array_equal(result.x.counter, [0, 1, 2])
    assert result.value == pytest.approx(2, abs=1e-3)


def test_leaves_keep_their_own_dtypes():
    state = METHOD.init(KEY, {"half": jnp.ones(2, jnp.bfloat16), "full": jnp.ones(1)})
    batch, _ = METHOD.ask(KEY, state)
    assert batch.x["half"].dtype == jnp.bfloat16 and batch.x["half"].shape == (3, 2)
    assert batch.x["full"].dtype == jnp.float32


def test_a_traced_list_is_still_one_vector():
    x = jax.jit(lambda x0: METHOD.recommend(METHOD.init(KEY, x0)))([-1, 1])
    np.testing.assert_array_equal(x, np.float32([-1, 1]), strict=True)


@pytest.mark.parametrize(
    ("x0", "bounds", "lower", "upper"),
    [
        ([0, 0], (-1, 2), [-1, -1], [2, 2]),
        ([0, 0], (None, 2), [-INF, -INF], [2, 2]),
        ([1, 2], ([0, 1], [2, 3]), [0, 1], [2, 3]),
        ([1, 2], [np.array([0, 1]), np.array([2, 3])], [0, 1], [2, 3]),
        ([0, 0], [(-5, 5), (-5, 5)], [-5, -5], [5, 5]),
        ([0, 0], [(0, 1), (-5, 5)], [0, -5], [1, 5]),
        ([0, 0], ((0, None), (0, None)), [0, 0], [INF, INF]),
        ([0, 0], ((0, 0), (1, 1)), [0, 0], [1, 1]),
        ([0], [(-1, 3)], [-1], [3]),
        ([0, 0, 0], [(0, 1), (None, 2), (-3, None)], [0, -INF, -3], [1, 2, INF]),
        ([0, 0], Bounds([-1, -2], 3), [-1, -2], [3, 3]),
        ([0, 0], Bounds(-1, 3), [-1, -1], [3, 3]),
        ({"a": 0, "b": [0, 0]}, ({"a": -1, "b": [-2, -3]}, 4), [-1, -2, -3], [4, 4, 4]),
        ({"a": 0, "b": {"c": 0, "d": 0}}, ({"a": None, "b": -1}, None), [-INF, -1, -1], [INF] * 3),
    ],
)
def test_spellings_of_bounds(x0, bounds, lower, upper):
    task = task_for(x0, bounds=bounds)
    np.testing.assert_array_equal(task.lower, lower)
    np.testing.assert_array_equal(task.upper, upper)


@pytest.mark.parametrize(
    ("x0", "options", "message"),
    [
        ([1, 2], {"bounds": [(0, 1), (2, 3)]}, r"ambiguous.*\(\[0, 2\], \[1, 3\]\)"),
        ([0, 0], {"bounds": (1, -1)}, "lower <= upper"),
        ([0, 0], {"bounds": (np.nan, 1)}, "lower <= upper"),
        ([0, 7], {"bounds": (-1, 1)}, "x0 must lie within bounds.*Coordinate 1"),
        ([0, 0], {"bounds": (np.zeros(3), 1)}, r"bounds has shape \(3,\)"),
        ([0, 0], {"bounds": 1.0}, r"\(lower, upper\)"),
        ({"a": 0, "b": 0}, {"bounds": ({"c": 0}, 1)}, "structure of x0"),
        ([0, np.nan], {}, "x0 must be finite"),
        ([], {}, "at least one"),
        ([0, 0], {"scale": 0}, "scale must be positive"),
        ([0, 0], {"scale": np.nan}, "scale must be positive"),
        ([0, 0], {"scale": [1, 2, 3]}, "scale has shape"),
        ([0, 0], {"budget": 0}, "budget must be at least 1"),
        ([0, 0], {"budget": 2.5}, "budget must be a whole number"),
        ([0, 0], {"budget": 10**12}, "budget must be at most"),
    ],
)
def test_mistakes_name_the_argument(x0, options, message):
    with pytest.raises(ValueError, match=message):
        task_for(x0, **options)


def test_known_mistakes_raise_under_jit_too():
    with pytest.raises(ValueError, match="within bounds"):
        jax.jit(lambda key: METHOD.init(key, [0, 7], bounds=(-1, 1)))(KEY)


def test_default_scale_and_box():
    task = task_for([0, 20, 0, 3], bounds=([-5, -INF, 0, 3], [5, INF, INF, 3]))
    np.testing.assert_allclose(task.scale, [2, 20, 1, 3])
    np.testing.assert_allclose(task.box, [[-5, -40, 0, 3], [5, 80, 3, 3]])


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("matyas", {"step_size": -1}, "step_size must be above 0"),
        ("matyas", {"step_size": "big"}, "step_size must be a number"),
        ("matyas", {"threshold": [0, 1]}, "threshold must be one number"),
        ("matyas", {"threshold": np.inf}, "threshold must be finite"),
        ("matyas", {"stepsize": 1}, "Did you mean 'step_size'"),
        ("matyass", {}, "Did you mean 'matyas'"),
        ("random_search", {"batch_size": 0}, "batch_size must be at least 1"),
        ("adaptive_matyas", {"on_success": (0.5, 0.2)}, "on_success must be"),
        ("adaptive_matyas", {"on_failure": 0.5}, "on_failure must be"),
    ],
)
def test_bad_hyperparameters(name, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        randjax.make(name, **options)


def test_step_sizes_must_match_the_dimension():
    with pytest.raises(ValueError, match="step_size has shape"):
        randjax.Matyas(step_size=[1, 2, 3]).init(KEY, [0, 0])


@pytest.mark.parametrize("key", [0, None, jax.random.split(KEY, 3)])
def test_key_must_be_one_key(key):
    with pytest.raises(TypeError, match=r"jax\.random\.key"):
        METHOD.init(key, [0, 0])


finite = st.floats(-1e30, 1e30, allow_subnormal=False)


@given(st.lists(st.tuples(finite, finite, finite).map(sorted), min_size=3, max_size=3))
def test_points_are_always_feasible(rows):
    lower, x0, upper = np.float32(rows).T
    method = randjax.Matyas(step_size=1e35)
    state = method.init(KEY, x0, bounds=(lower, upper))
    state, _ = method.tell(state, method.ask(KEY, state)[0], [1.0])
    x = method.ask(KEY, state)[0].x
    assert jnp.all((lower <= x) & (x <= upper))
