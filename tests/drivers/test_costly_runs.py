"""Callbacks, Ctrl-C, larger budgets and earlier evaluations."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import randjax
from randjax import BlackBox, Status
from randjax.core.known import read_known
from randjax.core.task import read_task
from randjax.drivers.stepwise.stepper import Stepper

KEY = jax.random.key(0)
BATCHES = randjax.RandomSearch(batch_size=8)


def minimize(fn, x0=(0.0, 0.0), *, budget=100, method=BATCHES, **options):
    return randjax.minimize(fn, x0, key=KEY, budget=budget, method=method, **options)


def bowl(x):
    return ((x - 1) ** 2).sum()


def noisy_bowl(x, key):
    return bowl(x) + 0.1 * jax.random.normal(key)


def simulator(calls, interrupt_at=None):
    def simulate(x, rng, evaluation):
        if evaluation == interrupt_at:
            raise KeyboardInterrupt
        calls.append((evaluation, *x, bowl(x) + 0.1 * rng.normal()))
        return calls[-1][-1]

    return BlackBox(simulate)


def stop_iteration(progress):
    if progress.evaluations >= 20:
        raise StopIteration


both_drivers = pytest.mark.parametrize("fn", [bowl, BlackBox(bowl)], ids=["compiled", "host"])


@both_drivers
@pytest.mark.parametrize(
    "stop", [stop_iteration, lambda p: p.evaluations >= 20, lambda p: np.less(19, p.evaluations)]
)
def test_a_callback_sees_each_batch_and_stops_the_run_with_a_full_result(fn, stop):
    seen = []
    result = minimize(fn, callback=lambda progress: seen.append(progress) or stop(progress))
    assert [progress.evaluations for progress in seen] == [8, 16, 24]
    assert (result.status, result.evaluations, result.success) == (Status.STOPPED, 24, True)
    assert np.array_equal(result.x, seen[-1].x) and result.value == seen[-1].value
    assert result.value == pytest.approx(float(bowl(result.x)), rel=1e-5)


@both_drivers
def test_a_callback_that_only_watches_changes_nothing(fn):
    watched, plain = minimize(fn, callback=lambda progress: [progress]), minimize(fn)
    assert np.allclose(watched.x, plain.x) and watched.status == plain.status
    assert watched.evaluations == 100


def test_a_callback_s_own_error_comes_out_once():
    seen = []
    with pytest.raises(ValueError, match="invalid literal"):
        minimize(lambda x, c: c * bowl(x), args=(2.0,), callback=lambda p: int(f"{seen.append(p)}"))
    assert len(seen) == 1


def test_a_callback_is_refused_under_jit():
    with pytest.raises(TypeError, match="callback needs Python between steps"):
        jax.jit(lambda: minimize(bowl, callback=print))()


@pytest.mark.parametrize("host", [False, True])
def test_a_stopped_run_continues_as_if_it_never_stopped(tmp_path, host):
    fn = simulator([]) if host else noisy_bowl
    for _ in range(2):
        assert minimize(fn, callback=stop_iteration, checkpoint=tmp_path).evaluations == 24
    resumed, whole = minimize(fn, checkpoint=tmp_path), minimize(fn, callback=lambda _: None)
    assert (resumed.value, resumed.evaluations) == (whole.value, 100)


def test_ctrl_c_carries_every_finished_evaluation():
    calls = []
    with pytest.raises(KeyboardInterrupt) as caught:
        minimize(simulator(calls, interrupt_at=14))
    result = caught.value.result
    assert (result.status, result.evaluations) == (Status.STOPPED, 13)
    assert result.state.best_value == min(call[-1] for call in calls)
    assert "best point so far" in caught.value.__notes__[0]


def test_ctrl_c_between_compiled_segments_carries_the_result():
    def interrupt(progress):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        minimize(bowl, callback=interrupt)
    assert caught.value.result.evaluations == 8


def test_ctrl_c_in_a_plain_run_of_a_jax_objective_carries_the_result(monkeypatch):
    show = Stepper._show

    def interrupt(stepper, words):
        show(stepper, words)
        if stepper.evaluations == 24:
            raise KeyboardInterrupt

    monkeypatch.setattr(Stepper, "_show", interrupt)
    with pytest.raises(KeyboardInterrupt) as caught:
        minimize(bowl)
    result = caught.value.result
    assert (result.status, result.evaluations) == (Status.STOPPED, 24)
    assert result.value == pytest.approx(float(bowl(result.x)), rel=1e-5)


@pytest.mark.parametrize("interrupt_at", [None, 29, 58])
def test_a_larger_budget_continues_the_search_and_repeats_nothing(tmp_path, interrupt_at):
    calls, options = [], {"method": "adaptive_matyas", "checkpoint": tmp_path, "history": 5}
    try:
        minimize(simulator(calls, interrupt_at), budget=60, **options)
    except KeyboardInterrupt:
        assert len(calls) == interrupt_at - 1
    for budget in (61, 200, 200):
        result = minimize(simulator(calls), budget=budget, **options)
        assert [call[0] for call in calls] == list(range(1, budget + 1))
        assert result.evaluations == result.history.evaluations[-1] == budget
    assert result.state.steps > 180 and result.value_error > 0
    assert np.array_equal(randjax.read_evaluations(tmp_path), calls)


def test_a_compiled_run_is_extended_with_its_history(tmp_path):
    options = {"history": 6, "method": "adaptive_matyas"}
    short = minimize(noisy_bowl, budget=60, checkpoint=tmp_path, **options)
    long = minimize(noisy_bowl, budget=500, checkpoint=tmp_path, **options)
    whole = minimize(noisy_bowl, budget=500, callback=lambda _: None, **options)
    assert long.evaluations == 500 and np.allclose(long.x, whole.x)
    assert np.all(long.history.best_value >= whole.history.best_value)
    assert long.history.best_value[2] in short.history.best_value
    with pytest.raises(ValueError, match="keeps the method's state and no evaluations"):
        randjax.read_evaluations(tmp_path)


def test_evaluations_are_read_by_name_and_carry_over_to_another_method(tmp_path):
    box, x0 = BlackBox(lambda p: bowl(p["w"]) + p["value"] ** 2), {"w": [0, 0], "value": 1}
    first = minimize(box, x0, budget=24, checkpoint=tmp_path)
    frame = randjax.read_evaluations(tmp_path)
    assert list(frame) == ["evaluation", "x.value", "w[0]", "w[1]", "value"]
    second = minimize(box, x0, budget=1, known=frame[frame.columns[::-1]])
    assert second.state.best_value <= first.value == frame["value"].min()


def test_coordinates_that_spell_one_name_get_columns_of_their_own(tmp_path):
    box, x0 = BlackBox(lambda p: p["a.b"] ** 2 + p["a"]["b"]), {"a.b": 0, "a": {"b": 0}}
    first = minimize(box, x0, budget=24, checkpoint=tmp_path)
    frame = randjax.read_evaluations(tmp_path)
    assert list(frame) == ["evaluation", "a.b #0", "a.b #1", "value"]
    assert minimize(box, x0, budget=1, known=frame).x == first.x


def test_a_checkpoint_refuses_the_same_numbers_under_other_names(tmp_path):
    box = BlackBox(lambda p: p["b"])
    minimize(box, {"a": 0, "b": 0}, budget=8, checkpoint=tmp_path)
    with pytest.raises(ValueError, match=r"variables are \['a', 'b'\], not \['b', 'c'\]"):
        minimize(box, {"b": 0, "c": 0}, budget=8, checkpoint=tmp_path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"revisions": {"RandomSearch": 9}}, "revision 9 of RandomSearch"),
        ({"legs": [{"budget": 100, "start": 0, "afresh": False}]}, "damaged"),
        ({"version": 0}, "damaged"),
    ],
)
def test_a_manifest_that_cannot_be_followed_is_refused_untouched(tmp_path, change, message):
    minimize(BlackBox(bowl), checkpoint=tmp_path)
    path = tmp_path / "checkpoint.json"
    path.write_text(text := json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(ValueError, match=message):
        minimize(BlackBox(bowl), budget=200, checkpoint=tmp_path)
    assert path.read_text() == text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"checkpoint": True}, "path of a folder"),
        ({"known": pd.DataFrame({"loss": [1.0]})}, "column named 'value'"),
        ({"known": ([1, 1], 0.0)}, "single evaluation"),
    ],
)
def test_wrong_options_name_the_cure(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        minimize(BlackBox(bowl), **options)


POINTS = np.arange(9.0).reshape(3, 3)
NAMED = {"a": 0.0, "b": [0.0, 0.0]}
SERIES = pd.Series(0.0, list("pqr"))


def flat_known(x0, points, values=(1, 2, 3)):
    task, layout, _ = read_task(x0, None, None, 10)
    return read_known((points, values), layout, task)


@pytest.mark.parametrize(
    ("x0", "points"),
    [
        ([0, 0, 0], POINTS),
        ([0, 0, 0], POINTS.tolist()),
        ([0, 0, 0], list(jnp.asarray(POINTS))),
        (NAMED, {"a": POINTS[:, 0], "b": POINTS[:, 1:]}),
        (NAMED, [{"b": [b, c], "a": a} for a, b, c in POINTS]),
        (NAMED, pd.DataFrame(POINTS, columns=["a", "b[0]", "b[1]"]).iloc[:, ::-1]),
        (SERIES, pd.DataFrame(POINTS, columns=list("pqr")).iloc[:, ::-1]),
        (SERIES, [pd.Series(row, list("pqr"))[::-1] for row in POINTS]),
    ],
)
def test_known_points_in_each_spelling(x0, points):
    assert np.array_equal(flat_known(x0, points)[0], POINTS)


@pytest.mark.parametrize(
    ("points", "values", "message"),
    [
        (POINTS, [1, 2], "needs 2 points"),
        (POINTS[:, :2], [1, 2, 3], "needs 3 points"),
        (POINTS, ["a", "b", "c"], "one real value"),
        (POINTS * np.nan, [1, 2, 3], "must be finite"),
    ],
)
def test_wrong_known_points_are_refused(points, values, message):
    with pytest.raises(ValueError, match=message):
        flat_known([0, 0, 0], points, values)


def test_no_known_points_are_fine():
    assert flat_known([0, 0], [], []) is None
