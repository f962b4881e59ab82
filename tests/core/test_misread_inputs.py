"""Values and starts are read rightly, or refused with the cause and the cure."""

import array
import dataclasses
import decimal
import fractions
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from flax import nnx

import randjax
from randjax import BlackBox
from randjax.core.task import read_task
from randjax.problems import add_noise
from randjax.variables.layout import Layout

KEY = jax.random.key(0)
BATCHES = randjax.RandomSearch(batch_size=8)
SERIES = pd.Series([0, 0], pd.Index(["gain", "lag"], name="knob"), name="start")


def minimize(fn, x0=(0.0, 0.0), *, budget=100, method=BATCHES, **options):
    return randjax.minimize(fn, x0, key=KEY, budget=budget, method=method, **options)


def bowl(x):
    return 1 + ((x - 1) ** 2).sum(-1)


@pytest.mark.parametrize("missing", [np.ma.masked, np.ma.array([0], mask=True), pd.NA, 10**400])
def test_a_missing_value_never_wins(missing):
    result = minimize(BlackBox(lambda x: missing if x[0] < 0 else bowl(x)))
    assert result.x[0] >= 0 and result.value == bowl(result.x)


def masked_rows(x):
    return np.ma.array(bowl(x) * (x[..., 0] >= 0), mask=x[..., 0] < 0)


@pytest.mark.parametrize(
    "box",
    [
        BlackBox(masked_rows, batched=True),
        BlackBox(lambda x: list(masked_rows(x)), batched=True),
        add_noise(BlackBox(masked_rows), "gaussian:0.001"),
    ],
)
def test_masked_rows_and_masked_values_under_noise_never_win(box):
    assert minimize(box).state.best_value > 0.9


def test_masked_values_are_nan_for_tell_and_for_compiled_objectives():
    state = BATCHES.init(KEY, [0.0, 0.0])
    batch, _ = BATCHES.ask(KEY, state)
    assert BATCHES.tell(state, batch, np.ma.masked_less(np.arange(8), 3))[1].best_value == 3
    assert minimize(lambda x: np.ma.masked).status == randjax.Status.NO_FINITE_VALUE


def test_stop_iteration_from_a_compiled_objective_is_the_user_s():
    with pytest.raises(StopIteration):
        minimize(lambda x: next(iter(())))


def test_a_series_is_searched_and_keeps_its_labels():
    def fn(x):
        return (x["gain"] - 1) ** 2 + (x["lag"] + 2) ** 2

    bounds = pd.Series({"lag": -3, "gain": 0}), {"lag": 0, "gain": 2}
    result = minimize(BlackBox(fn), SERIES, budget=1000, bounds=bounds)
    expected = pd.Series([1.0, -2.0], SERIES.index, name="start")
    pd.testing.assert_series_equal(result.x, expected, atol=0.15)
    assert "gain" in str(result)
    batched = minimize(BlackBox(fn, batched=True), SERIES, budget=1000, bounds=bounds)
    pd.testing.assert_series_equal(batched.x, result.x)


def test_pandas_inside_a_dict_with_a_compiled_objective():
    x0 = {"s": SERIES, "table": pd.DataFrame({"a": [0.0], "b": [0.0]}, index=["row"])}
    result = minimize(lambda p: bowl(p["s"]) + bowl(p["table"][0]), x0, budget=20_000)
    pd.testing.assert_frame_equal(result.x["table"], x0["table"] + 1, atol=0.6, check_dtype=False)
    assert np.allclose(result.x["s"][["gain", "lag"]], 1, atol=0.6)


def test_bounds_with_other_labels_are_refused():
    with pytest.raises(ValueError, match=r"labels \['gain', 'log'\]"):
        read_task(SERIES, (pd.Series({"gain": 0, "log": 0}), 1), None, 10)


@pytest.mark.parametrize(
    "leaf",
    [
        decimal.Decimal(1),
        fractions.Fraction(1, 2),
        array.array("d", [1]),
        np.array([1.0], object),
        pd.Index([1.0]),
        pd.array([1.0]),
        pd.Series(["1"]),
    ],
    ids=lambda leaf: type(leaf).__name__,
)
def test_numbers_that_cannot_be_searched_are_refused(leaf):
    with pytest.raises(TypeError, match="Convert it"):
        Layout.of({"w": 0.0, "other": leaf})


@dataclasses.dataclass(frozen=True)
class Config:
    rate: float = 0.1


@pytest.mark.parametrize("leaf", [Config(), types.SimpleNamespace(w=np.ones(2)), {0.5}])
def test_numbers_in_an_object_that_is_no_pytree_get_a_warning(leaf):
    with pytest.warns(UserWarning, match=r"x0\['other'\].*not searched"):
        Layout.of({"w": 0.0, "other": leaf})


@pytest.mark.filterwarnings("error")
def test_names_flags_keys_and_functions_pass_through():
    x0 = {"w": 0.0, "name": "a", "on": np.True_, "key": KEY, "f": np.tanh, "dtype": jnp.float32}
    assert Layout.of(x0)[0].dim == 1


def test_a_masked_start_is_refused():
    with pytest.raises(ValueError, match="x0 must be finite"):
        read_task(np.ma.array([1.0, 2.0], mask=[False, True]), None, None, 10)


def test_only_the_parameters_of_an_nnx_model_are_searched():
    rngs = nnx.Rngs(0)
    layers = nnx.Linear(2, 1, rngs=rngs), nnx.BatchNorm(1, rngs=rngs), nnx.Dropout(0.1, rngs=rngs)
    model = nnx.Sequential(*layers)
    result = minimize(lambda m: jnp.sum((m(jnp.eye(2)) - 3) ** 2), model)
    assert result.state.task.dim == 3 + 2 and result.improved
    for found, given in zip(
        *(jax.tree.leaves(nnx.state(m, nnx.Not(nnx.Param))) for m in (result.x, model)), strict=True
    ):
        assert found.dtype == given.dtype and (found == given).all()


def test_tell_refuses_points_that_were_not_asked_for():
    state = BATCHES.init(KEY, [0.0, 0.0])
    batch, _ = BATCHES.ask(KEY, state)
    replaced = eqx.tree_at(lambda b: b.x, batch, batch.x.round()), dataclasses.replace(batch, x=[])
    for wrong in (batch.x, randjax.Batch(batch.x), *replaced):
        with pytest.raises((TypeError, ValueError), match="known="):
            BATCHES.tell(state, wrong, np.zeros(8))
    assert BATCHES.tell(state, jax.device_get(batch), np.zeros(8))[1].evaluations == 8


def test_an_option_with_a_whole_default_takes_only_whole_numbers():
    class Sized(randjax.RandomSearch):
        size: int = randjax.option(16)

    assert type(Sized(size=8.0).size) is int
    for wrong in (16.5, np.float32(0.5), np.nan):
        with pytest.raises(ValueError, match="size must be a whole number"):
            Sized(size=wrong)


def test_no_gradient_flows_from_the_start_the_args_or_a_closure():
    def value(x0, shift, factor):
        result = minimize(lambda x, shift: factor * (x - shift) ** 2, x0, args=(shift,))
        return result.value + result.x.sum() + 3 * factor

    assert jax.grad(value, (0, 1, 2))(0.0, 1.0, 2.0) == (0, 0, 3)
