"""Ask and tell, in any order, late or never, and across restarts."""

import concurrent.futures
import pickle
import random
import subprocess
import sys
import time
import warnings

import jax
import numpy as np
import pytest

import randjax
from randjax import BlackBox, Status, Study
from randjax.compiler.control_flow import select
from randjax.drivers.stepwise.search import Search

KEY = jax.random.key(0)
BATCHES = randjax.RandomSearch(batch_size=8)


def open_study(key=KEY, **options):
    return Study([0.0, 0.0], key=key, **{"budget": 60, "method": BATCHES, **options})


def bowl(x):
    return np.sum((x - 1) ** 2)


def finish(study, fn=bowl):
    for trial in study.pending:
        study.tell(trial, fn(trial.x))
    while not study.done:
        trial = study.ask()
        study.tell(trial, fn(trial.x))
    return study.result()


def summary(result):
    return result.x.tolist(), result.value, result.value_error, result.evaluations, result.status


@pytest.mark.parametrize("noise", [0, 0.1])
def test_in_turn_it_is_the_run_of_minimize(noise):
    def rig():
        rng = np.random.default_rng(0)
        return lambda x: bowl(x) + noise * rng.normal()

    direct = randjax.minimize(BlackBox(rig()), [0.0, 0.0], key=KEY, budget=60, method=BATCHES)
    assert summary(finish(open_study(), rig())) == summary(direct)


def test_it_maximizes_and_stops_at_a_target():
    result = finish(open_study(maximize=True, target=9.0))
    assert result.status == Status.TARGET_REACHED and result.value == bowl(result.x) >= 9


@pytest.mark.parametrize("seed", range(8))
def test_any_order_with_losses_and_restarts(tmp_path, seed):
    """A study that is opened anew at random stays the twin of one that is not."""
    chance, method = random.Random(seed), [BATCHES, "adaptive_matyas"][seed % 2]
    twin = open_study(method=method)
    study = open_study(method=method, checkpoint=tmp_path)
    out, told, asked = [], [], 0
    while not study.done or out:
        if not study.done and (not out or chance.random() < 0.55):
            trial, asked = study.ask(), asked + 1
            assert trial.number == asked and np.array_equal(trial.x, twin.ask().x)
            if chance.random() > 0.1:
                out.append(pickle.dumps(trial))
        else:
            trial = pickle.loads(out.pop(chance.randrange(len(out))))
            told.append(bowl(trial.x))
            study.tell(trial, told[-1])
            twin.tell(trial.number, told[-1])
        if chance.random() < 0.1:
            study = open_study(method=method, checkpoint=tmp_path)
    result = study.result()
    assert summary(result)[:2] == summary(twin.result())[:2]
    assert (asked, result.evaluations, len(study.pending)) == (60, len(told), 60 - len(told))
    assert result.value == min(told) == bowl(result.x)
    assert sorted(randjax.read_evaluations(tmp_path)["value"]) == sorted(told)


def test_the_whole_budget_can_be_out_at_once():
    study = open_study(method="adaptive_matyas", bounds=(-1, 2))
    trials = [study.ask() for _ in range(60)]
    points = np.array([trial.x for trial in trials])
    assert study.done and len(np.unique(points[:56], axis=0)) == 56
    assert points.min() >= -1 and points.max() <= 2
    with pytest.raises(RuntimeError, match="All 60 trials"):
        study.ask()
    assert study.result().status == Status.NO_FINITE_VALUE
    assert finish(study).value == min(map(bowl, points))


def test_a_lost_trial_does_not_stall_the_method():
    study = open_study(method="adaptive_matyas", budget=400)
    study.ask()
    while not study.done:
        trial = study.ask()
        study.tell(trial, bowl(trial.x))
    assert study.result().value < 1e-8 and len(study.pending) == 1


def test_wrong_tells_are_refused_and_lose_nothing():
    study = open_study()
    first, second = study.ask(), study.ask()
    study.tell(first, 3.0)
    for trial, value, error, message in [
        (first, 1.0, ValueError, "told already"),
        (open_study().ask(), 1.0, ValueError, "another study"),
        (5, 1.0, ValueError, "not been asked"),
        (second.x, 1.0, TypeError, "known="),
        (second, "high", TypeError, "one real number"),
    ]:
        with pytest.raises(error, match=message):
            study.tell(trial, value)
    result = study.result()
    assert study.pending == [second] and (result.value, result.status) == (3, Status.STOPPED)


@pytest.mark.parametrize("stored", [False, True])
def test_ctrl_c_inside_a_tell_leaves_the_study_whole(tmp_path, monkeypatch, stored):
    def interrupt(*_):
        raise KeyboardInterrupt

    study = open_study(checkpoint=tmp_path if stored else None)
    trials = [study.ask() for _ in range(8)]
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Search, "prepare", interrupt)
        for trial in trials:
            study.tell(trial, bowl(trial.x))
    assert repr(study) == "<Study: 8 told, 0 pending, 52 of 60 left to ask for>"
    assert summary(finish(study)) == summary(finish(open_study()))


def test_pickling_a_study_points_to_the_checkpoint():
    with pytest.raises(TypeError, match="checkpoint="):
        pickle.dumps(open_study())


def test_a_larger_budget_extends_it(tmp_path):
    study = open_study(checkpoint=tmp_path)
    lost = study.ask()
    while not study.done:
        study.tell(trial := study.ask(), bowl(trial.x))
    study = open_study(checkpoint=tmp_path, budget=100)
    assert study.pending == [lost]
    assert summary(finish(study)) == summary(open_study(checkpoint=tmp_path, budget=100).result())
    assert randjax.read_evaluations(tmp_path)["evaluation"].tolist() == list(range(1, 101))


def test_a_method_that_draws_differently_keeps_values_and_pending_trials(tmp_path, monkeypatch):
    study = open_study(checkpoint=tmp_path)
    trials = [study.ask() for _ in range(20)]
    for trial in trials[:15]:
        study.tell(trial, bowl(trial.x))
    monkeypatch.setattr(type(BATCHES), "for_workers", lambda *_: randjax.AdaptiveMatyas())
    with pytest.warns(UserWarning, match="from those 15 evaluations"):
        study = open_study(checkpoint=tmp_path, workers=2)
    assert study.pending == trials[15:]
    result = finish(study)
    assert result.evaluations == 60 and result.value < min(bowl(trial.x) for trial in trials)
    assert summary(open_study(checkpoint=tmp_path, workers=2).result()) == summary(result)


def test_several_holders_share_one_folder(tmp_path):
    def work(study):
        for _ in range(10):
            study.tell(trial := study.ask(), bowl(trial.x))

    studies = [open_study(checkpoint=tmp_path) for _ in range(2)]
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        list(pool.map(work, studies * 2))
    assert randjax.read_evaluations(tmp_path)["evaluation"].tolist() == list(range(1, 41))


def test_a_kill_loses_no_told_value(tmp_path):
    script = f"""
import jax, randjax
study = randjax.Study([0.0, 0.0], key=jax.random.key(0), budget=10**6,
                      method=randjax.RandomSearch(batch_size=8), checkpoint={str(tmp_path)!r})
while True:
    study.ask(), study.ask()
    for trial in study.pending[::-1]:
        study.tell(trial, trial.x.sum())
        print(trial.number, flush=True)
"""
    told = []
    for delay in np.random.default_rng(0).uniform(0, 0.2, 2):
        with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as process:
            told.append(int(process.stdout.readline()))
            time.sleep(delay)
            process.kill()
            told += map(int, process.stdout)
    frame = randjax.read_evaluations(tmp_path)
    assert len(set(told)) == len(told) and set(told) <= set(frame["evaluation"])
    study = open_study(checkpoint=tmp_path, budget=10**6)
    assert study.result().value == frame["value"].min()
    assert study.ask().number == len(frame) + len(study.pending)


class Follower(randjax.Algorithm):
    """It proposes the lowest point that it has been informed of, plus a tiny step."""

    def start(self, key, task):
        return task.x0, np.inf

    def propose(self, key, state, task):
        return state[0][None] + 1e-9

    def update(self, state, batch, values, task):
        return state

    def inform(self, state, points, values, task):
        lowest = points[values.argmin()], values.min()
        return select(lowest[1] < state[1], lowest, state)

    def estimate(self, state, task):
        return state


def rounds(study, count):
    for _ in range(count):
        trials = [study.ask() for _ in range(5)]
        for trial in trials:
            study.tell(trial, bowl(trial.x))
        yield np.array([trial.x for trial in trials])


def test_spare_results_that_come_after_the_method_s_own_shape_its_next_batch(tmp_path):
    study = open_study(method=Follower(), checkpoint=tmp_path)
    first, second = rounds(study, 2)
    np.testing.assert_allclose(second[0], min(first[1:], key=bowl), atol=1e-8)
    with warnings.catch_warnings(action="error"):
        reopened = open_study(method=Follower(), checkpoint=tmp_path)
    assert np.array_equal(reopened.result().state.method[0], study.result().state.method[0])


def test_spare_points_explore_at_once_and_then_close_in_however_small_the_method_s_steps():
    first, *_, last = rounds(open_study(method=Follower(), budget=200), 25)
    assert np.ptp(first, axis=0).min() > 0.3
    assert max(map(bowl, last)) < 0.01
