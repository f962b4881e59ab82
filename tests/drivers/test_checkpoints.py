"""Killed runs continue; damaged, foreign and newer files are refused untouched."""

import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import randjax
from randjax import BlackBox
from randjax.drivers.checkpoints import saved_run

KEY = jax.random.key(0)
SAMPLES = Path(__file__).parent / "samples"
BATCHES = randjax.RandomSearch(batch_size=8)


def minimize(fn, *, budget=60, method=BATCHES, key=KEY, x0=(0.0, 0.0), **options):
    return randjax.minimize(fn, x0, key=key, budget=budget, method=method, **options)


def simulator(calls, fail_at=None):
    def simulate(x, rng):
        if len(calls) + 1 == fail_at:
            raise RuntimeError("power cut")
        calls.append(x)
        return np.sum((x - 1) ** 2) + rng.normal()

    return BlackBox(simulate)


def noisy_bowl(x, key):
    return jnp.sum((x - 1) ** 2) + 0.1 * jax.random.normal(key)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def summary(result):
    return result.x.tolist(), result.value, result.value_error, result.evaluations


@pytest.mark.parametrize("fail_at", [1, 13, 59])
def test_no_finished_evaluation_is_repeated(tmp_path, fail_at):
    calls = []
    with pytest.raises(RuntimeError, match="power cut"):
        minimize(simulator(calls, fail_at), checkpoint=tmp_path)
    resumed = minimize(simulator(calls), checkpoint=tmp_path)
    again = minimize(simulator(calls), checkpoint=tmp_path)
    assert len(calls) == 60
    assert summary(resumed) == summary(again) == summary(minimize(simulator([])))


def test_a_killed_process_continues(tmp_path):
    script = f"""
import os, jax, numpy as np, randjax
def simulate(x, rng, evaluation):
    if evaluation == 38:
        os.kill(os.getpid(), 9)
    return np.sum((x - 1) ** 2) + rng.normal()
randjax.minimize(randjax.BlackBox(simulate), [0, 0], key=jax.random.key(0), budget=60,
                 method="adaptive_matyas", checkpoint={str(tmp_path)!r})
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == -signal.SIGKILL
    with (tmp_path / "evaluations.bin").open("ab") as journal:
        journal.write(b"half a record")
    calls = []
    resumed = minimize(simulator(calls), method="adaptive_matyas", checkpoint=tmp_path)
    assert len(calls) == 60 - 37
    assert summary(resumed) == summary(minimize(simulator([]), method="adaptive_matyas"))


def test_a_compiled_run_continues(tmp_path, monkeypatch):
    options = {"budget": 500, "history": 6, "method": "adaptive_matyas"}
    saved = []

    def save_then_fail(path, progress):
        randjax.save_state(path, progress)
        saved.append(int(progress["state"].evaluations))
        if len(saved) == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr(saved_run, "save_state", save_then_fail)
    monkeypatch.setattr(saved_run, "SECONDS_PER_SEGMENT", 0)
    with pytest.raises(KeyboardInterrupt):
        minimize(noisy_bowl, checkpoint=tmp_path, **options)
    resumed = minimize(noisy_bowl, checkpoint=tmp_path, **options)
    assert saved == sorted(saved) and 0 < saved[2] < saved[-1]
    whole = minimize(noisy_bowl, **options)
    chex.assert_trees_all_close(resumed, whole, atol=1e-5)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"budget": 50}, "budget is 60, not 50"),
        ({"key": jax.random.key(1)}, "key"),
        ({"x0": (1.0, 0.0)}, "x0"),
        ({"bounds": (-1, 1)}, "lower bounds"),
        ({"method": "matyas"}, "method is RandomSearch, not Matyas"),
        ({"method": randjax.RandomSearch(batch_size=4)}, "method.batch_size is 8, not 4"),
    ],
)
def test_other_settings_are_refused(tmp_path, change, named):
    minimize(simulator([]), checkpoint=tmp_path)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=named):
        minimize(simulator([]), checkpoint=tmp_path, **change)
    assert contents(tmp_path) == before


def halve(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


def postdate(path):
    path.write_text(json.dumps({**json.loads(path.read_text()), "version": 99}))


@pytest.mark.parametrize(
    ("fn", "name", "damage", "message"),
    [
        (simulator([]), "evaluations.bin", halve, "truncated"),
        (simulator([]), "checkpoint.json", halve, "damaged"),
        (simulator([]), "checkpoint.json", postdate, "Upgrade randjax"),
        (simulator([]), "checkpoint.json", Path.unlink, "no randjax checkpoint"),
        (noisy_bowl, "state.npz", halve, "damaged"),
    ],
)
def test_damage_is_refused_untouched(tmp_path, fn, name, damage, message):
    minimize(fn, checkpoint=tmp_path)
    damage(tmp_path / name)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=message):
        minimize(fn, checkpoint=tmp_path)
    assert contents(tmp_path) == before


def test_two_runs_cannot_share_a_folder(tmp_path):
    def reenter(x, rng):
        return minimize(simulator([]), checkpoint=tmp_path)

    with pytest.raises(ValueError, match="Another run"):
        minimize(BlackBox(reenter), checkpoint=tmp_path)


def test_any_pytree_round_trips(tmp_path):
    tree = {
        "key": KEY,
        "half": jnp.arange(3, dtype=jnp.bfloat16),
        "flag": jnp.array(True),
        "f": sum,
    }
    like = {**tree, "key": jax.random.key(5), "half": tree["half"] * 0, "flag": jnp.array(False)}
    randjax.save_state(tmp_path / "state", tree)
    loaded = randjax.load_state(tmp_path / "state", like)
    assert loaded["key"] == KEY and loaded["flag"] and loaded["f"] is sum
    np.testing.assert_array_equal(loaded["half"], tree["half"], strict=True)


def test_states_of_another_shape_foreign_files_and_pickles_are_refused(tmp_path):
    path = tmp_path / "state.npz"
    randjax.save_state(path, BATCHES.init(KEY, [0, 0]))
    with pytest.raises(ValueError, match=r"float32\[2\].*float32\[3\]"):
        randjax.load_state(path, BATCHES.init(KEY, [0, 0, 0]))
    with pytest.raises(ValueError, match="another kind of state"):
        randjax.load_state(path, randjax.Matyas().init(KEY, [0, 0]))
    np.savez(path, header=np.array([{}], object))
    before = path.read_bytes()
    for action in (randjax.load_state, randjax.save_state):
        with pytest.raises(ValueError, match="not a randjax state"):
            action(path, {})
    assert path.read_bytes() == before


def test_stored_journal_of_version_1_continues(tmp_path):
    folder = shutil.copytree(SAMPLES / "black_box_v1", tmp_path / "run")
    calls = []
    resumed = minimize(simulator(calls), method="adaptive_matyas", checkpoint=folder)
    assert len(calls) == 60 - 24
    whole = minimize(simulator([]), method="adaptive_matyas")
    assert resumed.value == pytest.approx(whole.value)


def test_stored_snapshot_of_version_1_opens(tmp_path):
    folder = shutil.copytree(SAMPLES / "compiled_v1", tmp_path / "run")
    # The stored search is complete, so another objective shows that it was not run again.
    stored = minimize(lambda x, key: 0.0, method="adaptive_matyas", history=4, checkpoint=folder)
    whole = minimize(noisy_bowl, method="adaptive_matyas", history=4)
    chex.assert_trees_all_close(stored.state.method, whole.state.method, atol=1e-4)
    assert stored.state.evaluations == whole.state.evaluations
