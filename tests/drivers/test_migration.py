"""Stored runs outlive a revision of their method."""

import json
import shutil
from pathlib import Path
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import randjax
from randjax import BlackBox

KEY = jax.random.key(0)


def walker(number, *, migrates=False, rows=None):
    """A revision of one toy method. The second has other draws, state, options and batches."""
    name = "x" if number == 1 else "centre"

    class Walker(randjax.Algorithm):
        revision: ClassVar[int] = number
        step_size: float = randjax.number(0.5 / number)

        def start(self, key, task):
            return {name: task.x0, "value": jnp.inf}

        def propose(self, key, state, task):
            return state[name] + self.step_size * jax.random.normal(key, (rows or number, task.dim))

        def update(self, state, batch, values, task):
            better = values[0] < state["value"]
            x = jnp.where(better, batch.x[0], state[name])
            return {name: x, "value": jnp.minimum(values[0], state["value"])}

        def estimate(self, state, task):
            return state[name] + 0.01, state["value"]

        def migrate(self, stored, fresh, task):
            if not migrates:
                return fresh
            return {name: stored[".method['x']"], "value": stored[".method['value']"]}

    return Walker()


OLD, NEW, MIGRATING = walker(1), walker(2), walker(2, migrates=True)


class Transparent(randjax.Wrapper):
    method: randjax.Algorithm


def bowl(x):
    return (x**2).sum()


def advance(algorithm, key=KEY, state=None):
    state = algorithm.init(key, [3.0, 3.0], budget=100) if state is None else state
    return jax.lax.scan(lambda s, k: algorithm.step(k, s, bowl), state, jax.random.split(key, 20))[
        0
    ]


@pytest.mark.parametrize(
    "wrap",
    [
        lambda method: method,
        lambda method: randjax.replicate(method, runs=2),
        lambda method: randjax.chain(Transparent(randjax.restart(method)), Transparent(method)),
    ],
    ids=["alone", "replicate", "nested"],
)
def test_a_method_s_migration_keeps_the_answer_inside_any_wrapper(tmp_path, wrap):
    old, new = advance(wrap(OLD)), wrap(MIGRATING)
    randjax.save_state(tmp_path / "state", old)
    state = randjax.load_state(tmp_path / "state", new.init(KEY, [0.0, 0.0]))
    assert np.array_equal(new.recommend(state), wrap(OLD).recommend(old))
    assert (state.evaluations, state.steps, state.limit) == (20, 20, 100)
    later = advance(new, state=state)
    assert later.evaluations == 60 and later.best_value < old.best_value


def test_by_default_each_of_many_runs_restarts_from_its_lowest_point(tmp_path):
    keys = jax.random.split(KEY, 3)
    old = jax.vmap(lambda key: advance(OLD, key))(keys)
    randjax.save_state(tmp_path / "state", {"runs": old})
    like = jax.vmap(lambda key: NEW.init(key, [0.0, 0.0]))(keys)
    state = randjax.load_state(tmp_path / "state", {"runs": like})["runs"]
    assert np.array_equal(state.method["centre"], old.best_x)
    assert np.array_equal(state.best_value, old.best_value)


def test_the_state_of_a_later_revision_or_of_another_method_is_refused(tmp_path):
    randjax.save_state(tmp_path / "state", NEW.init(KEY, [0.0, 0.0]))
    with pytest.raises(ValueError, match="revision 2 of Walker, newer than 1"):
        randjax.load_state(tmp_path / "state", OLD.init(KEY, [0.0, 0.0]))
    randjax.save_state(tmp_path / "state", randjax.Matyas().init(KEY, [0.0, 0.0]))
    with pytest.raises(ValueError, match="another kind of state"):
        randjax.load_state(tmp_path / "state", NEW.init(KEY, [0.0, 0.0]))


def test_a_mean_never_mixes_the_runs_of_two_revisions(tmp_path):
    old = randjax.replicate(OLD, runs=3)
    state = advance(old)  # two runs into a point
    assert state.method.repeating
    randjax.save_state(tmp_path / "state", state)
    like = randjax.replicate(walker(2, rows=1), runs=3).init(KEY, [0.0, 0.0])
    loaded = randjax.load_state(tmp_path / "state", like).method
    assert not loaded.repeating and loaded.tally.finite == 0
    assert randjax.load_state(tmp_path / "state", old.init(KEY, [0, 0])).method.tally.finite == 2


@pytest.mark.parametrize(("stored", "other"), [(None, 0.5), (0.5, None)])
def test_like_need_not_repeat_the_scale(tmp_path, stored, other):
    method = randjax.restart(OLD)
    state = method.init(KEY, [3.0, 3.0], scale=stored)
    randjax.save_state(tmp_path / "state", state)
    loaded = randjax.load_state(tmp_path / "state", method.init(KEY, [0.0, 0.0], scale=other))
    assert jax.tree.all(jax.tree.map(lambda a, b: (a == b).all(), loaded, state))


def minimize(fn, method, folder, **options):
    options = {"budget": 60, "history": 6, "checkpoint": folder, **options}
    return randjax.minimize(fn, [3.0, 3.0], key=KEY, method=method, **options)


def simulator(calls):
    def simulate(x, rng):
        calls.append((*x, bowl(x) + 0.01 * rng.normal()))
        return calls[-1][-1]

    return BlackBox(simulate)


def test_a_journal_continues_from_all_its_evaluations(tmp_path):
    calls = []
    old = minimize(simulator(calls), OLD, tmp_path, callback=lambda p: p.evaluations == 30)
    with pytest.warns(UserWarning, match="from those 30 evaluations"):
        minimize(simulator(calls), NEW, tmp_path, callback=lambda p: p.evaluations >= 40)
    result = minimize(simulator(calls), NEW, tmp_path, budget=80)
    assert len(set(calls)) == len(calls) == result.evaluations == 80
    assert np.array_equal(result.state.task.x0, old.state.best_x) and result.value < old.value
    lowest = np.minimum.accumulate(np.array(calls)[:, -1])[result.history.evaluations - 1]
    assert np.array_equal(result.history.best_value[:4], lowest[:4])


def test_a_finished_journal_keeps_its_confirmed_answer(tmp_path):
    calls = []
    old = minimize(simulator(calls), OLD, tmp_path)
    with pytest.warns(UserWarning, match="no longer asks"):
        new = minimize(simulator(calls), NEW, tmp_path)
    assert len(calls) == 60 and np.array_equal(new.x, old.x)
    assert (new.value, new.value_error) == (old.value, old.value_error)


def test_a_snapshot_migrates_and_goes_on(tmp_path):
    old = minimize(bowl, OLD, tmp_path, callback=lambda p: p.evaluations == 30)
    new = minimize(bowl, NEW, tmp_path)
    assert new.evaluations == 60 and new.value < old.value
    assert np.array_equal(new.history.x[:4], old.history.x[:4])


def test_version_1_s_default_scale_is_told_from_a_given_one(tmp_path):
    folder = shutil.copytree(Path(__file__).parent / "samples" / "black_box_v1", tmp_path / "run")
    options = {"key": KEY, "budget": 60, "method": "adaptive_matyas", "checkpoint": folder}
    with pytest.raises(ValueError, match=r"its scale is \[1.0, 1.0\]"):
        randjax.minimize(simulator([]), [0, 0], scale=2, **options)
    assert randjax.minimize(simulator([]), [0, 0], **options | {"budget": 70}).evaluations == 70
    assert json.loads((folder / "checkpoint.json").read_text())["settings"]["scale"] == "default"
