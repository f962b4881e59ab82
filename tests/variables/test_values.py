"""What an objective receives is its own, what is stored reads back, and many markers are cheap."""

import collections
import dataclasses
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import LinearConstraint

import randjax
from randjax import BlackBox, Choice, Integer, Real
from randjax.core.known import read_known
from randjax.core.state import layout_of
from randjax.core.task import read_task
from randjax.variables.layout import Layout
from randjax.variables.markers import stored

KEY = jax.random.key(0)
OPTIONS = {"key": KEY, "budget": 30, "method": "random_search"}


@dataclasses.dataclass
class Network:
    widths: np.ndarray


def test_an_objective_may_change_its_option():
    def grow(widths):
        widths.append(1)
        return sum(widths)

    options = [[64, 64], [8]]
    result = randjax.minimize(BlackBox(grow), Choice(options), **OPTIONS)
    assert (result.x, result.value, options) == ([8], 9, [[64, 64], [8]])


@pytest.mark.parametrize(
    ("make", "inner"),
    [
        (lambda: {"a": [[1, 2]], 3: None}, lambda x: x["a"][0]),
        (lambda: (len, [1, 2]), lambda x: x[1]),
        (lambda: [object(), [1, 2]], lambda x: x[1]),
        (lambda: np.array([1, 2]), lambda x: x),
        (lambda: Network(np.array([1, 2])), lambda x: x.widths),
        (lambda: types.SimpleNamespace(a=np.array([1, 2])), lambda x: x.a),
        (lambda: collections.deque([1, 2]), lambda x: x),
        (lambda: pd.Series([1, 2]), lambda x: x),
    ],
)
def test_data_is_copied_however_deep_and_is_still_recognised(make, inner):
    option = make()
    layout, start = Layout.of([Choice([None, option], start=option), np.array([True, True])])
    unflatten = layout.host_unflattener()
    given, flags = unflatten(start)
    inner(given)[0] = inner(option)[1] = flags[0] = 0
    again, flags = unflatten(start)
    assert list(inner(again)) == [1, 2] and flags.all()
    assert layout.flatten([again, flags]).tolist() == [1]


def test_an_object_that_is_known_by_its_identity_stays_itself():
    options = [object(), len, Network]
    unflatten = Layout.of(Choice(options))[0].host_unflattener()
    assert all(unflatten(np.array([float(i)])) is option for i, option in enumerate(options))


@pytest.mark.parametrize(
    "options",
    [
        [1.0, 2.0, np.inf],
        [0.0, np.nan, -np.inf],
        ["inf", np.inf, 1],
        ["nan", "inf", "l2"],
        [None, 1, np.nan],
        [None, "a", True],
    ],
    ids=str,
)
def test_options_read_back_as_they_were(tmp_path, options):
    study = randjax.Study({"p": Choice(options)}, checkpoint=tmp_path, **OPTIONS)
    trials = [study.ask() for _ in range(24)]
    for trial in trials:
        study.tell(trial, 0.0)
    frame = randjax.read_evaluations(tmp_path)
    given = [str(trial.x["p"]) for trial in trials]
    assert list(map(str, frame["p"])) == given and set(given) == set(map(str, options))
    assert {(type(x), str(x)) for x in frame["p"]} == {(type(x), str(x)) for x in options}
    task, layout, _ = read_task({"p": Choice(options)}, None, None, 30)
    places = read_known(frame, layout, task)[0].ravel().astype(int)
    assert [repr(options[place]) for place in places] == list(map(repr, frame["p"]))


def test_an_older_checkpoint_s_infinity_is_a_number_among_numbers():
    layout, _ = Layout.of([Choice([1, 2, np.inf]), Choice(["l1", "l2", "inf"])])
    columns = stored.decoded_columns(stored.describe_markers(layout), np.array([[2.0, 2.0]]))
    assert [column[0] for column in columns] == [np.inf, "inf"]


@pytest.mark.parametrize("value", [np.inf, np.nan])
def test_a_value_that_is_not_finite_is_no_finite_option(value):
    with pytest.raises(ValueError, match="not among"):
        Choice([0.0, 1.0], start=value)


def test_an_infinite_option_leaves_a_linear_constraint_on_the_others_intact():
    x0, at_least_one = [Choice([np.inf, 2]), 0.0], LinearConstraint([0, 1], lb=1)
    box = BlackBox(lambda x: 1 / x[0] + x[1])
    result = randjax.minimize(box, x0, constraints=at_least_one, **OPTIONS)
    assert result.x == [np.inf, pytest.approx(1)]


def many_markers(count):
    kinds = [
        lambda i: Real(1.0 + i, lower=0.5, upper=2.0 + i),
        lambda i: Real([1.0, 2.0 + i], upper=3.0 + i, log=True),
        lambda i: Real(0.0, period=1.0 + i),
        lambda i: Integer([[i], [0]], lower=-i, upper=i + 1),
        float,
    ]
    return [kinds[i % 5](i) for i in range(count)]


def test_many_markers_decode_as_each_does_alone():
    x0 = many_markers(15)
    layout, start = Layout.of(x0)
    points = np.random.default_rng(0).normal(0, 9, (3, len(start))).astype(np.float32)
    for decode in (layout.unflatten, jax.jit(lambda points: layout.unflatten(points))):
        for marker, slot, value in zip(x0, layout.slots, decode(points), strict=True):
            alone = Layout.of(marker)[0].unflatten(points[:, slot.start : slot.stop])
            assert (value.shape, value.dtype) == (alone.shape, alone.dtype)
            np.testing.assert_allclose(value, alone, rtol=1e-5)


def test_a_thousand_markers_take_as_many_arrays_and_decodings_as_ten(monkeypatch):
    def cost(count):
        layout, start = Layout.of(many_markers(count))
        decodings.clear()
        layout.host_unflattener()(start)
        return len(jax.tree.leaves(layout)), len(decodings)

    decodings, decode = [], Real.decode
    monkeypatch.setattr(Real, "decode", lambda *args: decodings.append(1) or decode(*args))
    assert cost(1000) == cost(10)


def test_a_state_that_was_saved_with_arrays_for_each_marker_opens():
    """The sample is `vmap(begin)(jnp.array([20.0, 30.0]))`, from before markers were joined."""

    def begin(upper):
        x0 = [Real([[1.0], [2.0]], upper=upper), Integer(3), Real(4.0, lower=-upper), Integer(5)]
        return randjax.RandomSearch().init(KEY, x0)

    path = Path(__file__).parent.parent / "drivers/samples/markers_v1.npz"
    state = randjax.load_state(path, like=jax.vmap(begin)(jnp.array([8.0, 9.0])))
    markers = layout_of(state).markers
    assert markers[0].upper.tolist() == [[[20], [20]], [[30], [30]]]
    assert markers[2].lower.tolist() == [-20, -30] and markers[3].value.tolist() == [5, 5]


@pytest.mark.parametrize(
    ("wrap", "constraint"),
    [
        (BlackBox, lambda x: x[0] + np.random.default_rng().normal()),
        (BlackBox, lambda x: x[0] * np.random.default_rng().normal() - 1),
        (BlackBox, lambda x, rng: x[0] + rng.normal()),
        (lambda fn: fn, lambda x, key: x[0] + jax.random.normal(key)),
        (lambda fn: fn, lambda x: x[0] + np.random.default_rng().normal()),
        (lambda fn: fn, lambda x: x + np.random.default_rng().normal(size=2)),
    ],
)
def test_a_noisy_constraint_is_refused(wrap, constraint):
    with pytest.raises(ValueError, match=r"noisy.*add a penalty"):
        randjax.minimize(wrap(lambda x: x @ x), jnp.zeros(2), constraints=constraint, **OPTIONS)


def test_a_constraint_whose_last_digits_vary_is_exact_enough():
    rng, buffer = np.random.default_rng(0), np.zeros(1)

    def at_least_one(x):
        buffer[0] = 1 - x[0] + 1e-15 * rng.normal()
        return buffer

    box = BlackBox(lambda x: x[0])
    result = randjax.minimize(box, [2.0, 0.0], constraints=at_least_one, **OPTIONS)
    assert result.x[0] == pytest.approx(1)
