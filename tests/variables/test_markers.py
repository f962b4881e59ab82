"""`Real`, `Integer` and `Choice`: what they accept, and what they make of coordinates."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from randjax import Choice, Integer, Real
from randjax.core.task import read_task
from randjax.variables.layout import Layout


def read(x0, bounds=None, scale=None):
    with jax.enable_x64(True):
        return read_task(x0, bounds, scale, 100)[:2]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Real(1.0, lower=0, log=True), "above zero"),
        (lambda: Real(-1.0, log=True), "above zero"),
        (lambda: Real(1.0, lower=2, upper=0), "empty"),
        (lambda: Real([1.0, 3.0], upper=2), "within the range.*entry 1"),
        (lambda: Real(np.nan), "finite"),
        (lambda: Real(0.0, lower=np.nan), "empty"),
        (lambda: Real("1"), "real number"),
        (lambda: Real(7.0, period=6), "within the range"),
        (lambda: Real(0.0, period=0), "positive"),
        (lambda: Real(1.0, period=2, log=True), "leave out"),
        (lambda: Real([0.0, 0.0], lower=[0, 0, 0]), "shape"),
        (lambda: Integer(2.5), "whole"),
        (lambda: Integer(2, upper=3.5), "whole"),
        (lambda: Integer(0, lower=1, upper=5), "within the range"),
        (lambda: Integer(3, lower=4, upper=2), "empty"),
        (lambda: Choice([]), "at least one"),
        (lambda: Choice("abc"), "list of options"),
        (lambda: Choice({1, 2}), "list of options"),
        (lambda: Choice(["a", "b"], start="c"), "not among"),
        (lambda: Choice([8, 16], start=1), "not among"),
        (lambda: Layout.of(Integer(0, upper=2**30)), "float32"),
        (lambda: Layout.of(Real(1.0, lower=1e-60, log=True)), "float32"),
        (lambda: read({"n": Integer(3, lower=1, upper=20)}, (0, 5)), r"contradict.*x0\['n'\]"),
        (lambda: read(Real(1.0, period=6), (0, 3)), "contradict"),
        (lambda: read(Choice([1, 8]), (0, 5)), "contradict"),
        (lambda: read(Integer(3), (4, 9)), "within the range"),
        (lambda: read(Real(1.0, log=True), None, -2.0), "scale must be positive"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def test_the_task_describes_each_coordinate():
    x0 = [
        Real(0.1, lower=1e-3, upper=10, log=True),
        Real(1.0, period=5),
        Integer([3, 4], lower=[1, 4], upper=[20, 4]),
        Choice(["a", "b", "c"], start="c"),
        2.0,
    ]
    task, _ = read(x0)
    np.testing.assert_allclose(task.x0, [0, 1, 3, 4, 2, 2])
    np.testing.assert_allclose(task.bounds[0], [-np.log(100), -np.inf, 0.5, 4, -0.5, -np.inf])
    np.testing.assert_allclose(task.bounds[1], [np.log(100), np.inf, 20.5, 4, 2.5, np.inf])
    assert task.discrete.tolist() == [False, False, True, True, True, False]
    assert task.unordered.tolist() == [False, False, False, False, True, False]
    assert task.period.tolist() == [np.inf, 5, *[np.inf] * 4]
    snapped = task.snap(np.array([0.3, 7.7, 20.5, 4.0, -0.5, 0.5]))
    assert snapped.tolist() == [0.3, 7.7, 20, 4, 0, 0.5]


def test_a_plain_start_leaves_the_task_as_it_was():
    task, layout = read({"w": np.zeros(2)})
    assert (task.bounds, task.discrete, task.unordered, task.period) == (None,) * 4
    assert not jax.tree.leaves(layout)


def test_bounds_close_the_sides_that_a_marker_leaves_open():
    task, layout = read([Integer(3, lower=1), Real(1.0, log=True), 0.0], (0, 7.5))
    assert layout.unflatten(task.bounds[1]) == [7, 7.5, 7.5]
    assert layout.unflatten(task.bounds[0])[::2] == [1, 0]
    assert layout.unflatten(np.array([3, -1e6, 0]))[1] > 0


def test_a_scale_is_in_the_variables_own_units():
    task, layout = read(Real(100.0, log=True), scale=10.0)
    assert layout.unflatten(task.x0 + task.scale) == pytest.approx(110)


@given(
    st.lists(st.floats(-30, 30), min_size=3, max_size=3).map(sorted),
    st.floats(-200, 200),
    st.sampled_from([np.float32, np.float64]),
)
def test_a_log_variable_keeps_its_range_and_gives_its_landmarks_exactly(powers, coordinate, dtype):
    lower, start, upper = (dtype(10.0**power) for power in powers)
    task, layout = read(Real(start, lower=lower, upper=upper, log=True))
    assert layout.unflatten(task.x0) in (start, lower, upper)
    if lower * 1.001 < start < upper / 1.001:
        landmarks = [layout.unflatten(x) for x in (task.bounds[0], task.x0, task.bounds[1])]
        assert landmarks == [lower, start, upper]
    expected = np.clip(float(start) * np.exp(coordinate), float(lower), float(upper))
    value = layout.unflatten(np.array([coordinate], dtype))
    assert lower <= value <= upper
    np.testing.assert_allclose(value, expected, rtol=1e-4)


@given(st.floats(-100, 100) | st.just(-1 - 1e-16), st.floats(0.1, 10))
def test_an_angle_wraps_into_its_half_open_range(coordinate, period):
    _, layout = read(Real(-1.0, lower=-1, period=period))
    value = layout.unflatten(np.array([coordinate]))
    turns = (coordinate - value) / period
    assert -1 <= value < -1 + period
    assert turns == pytest.approx(round(turns), abs=1e-9)


def test_options_come_back_as_they_were_given():
    options = [None, (1, 2), {"a": 1}, len, "x"]
    _, layout = read({"one": Choice(options), "two": Choice(options, start=[(1, 2), None])})
    for place, option in enumerate(options):
        x = layout.host_unflattener()(np.array([place, place, 0.0]))
        assert x["one"] == option
        assert x["two"].tolist() == [option, None]
        assert layout.flatten(x).tolist() == [place, place, 0]


def test_options_may_be_arrays():
    layout, start = Layout.of(Choice(jnp.eye(3), start=jnp.array([0.0, 1, 0])))
    assert start.tolist() == [1]
    assert layout.unflatten(jnp.array([[2.2], [-0.5]])).tolist() == [[0, 0, 1], [1, 0, 0]]


def test_a_marker_may_stand_in_a_module():
    class Filter(eqx.Module):
        taps: int
        weights: jax.Array
        order: int

    layout, start = Layout.of(Filter(Integer(4, lower=1), jnp.ones(2), 7))
    x = layout.unflatten(start + 0.75)
    assert (x.taps, x.taps.dtype, x.weights.tolist(), x.order) == (5, np.int32, [1.75] * 2, 7)
