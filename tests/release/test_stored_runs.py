"""What randjax 0.1.0 stored still opens, whole, for every method and wrapper."""

import json
import runpy
import shutil
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import randjax
from randjax.storage.fingerprint import revisions

HERE = Path(__file__).parent
made = SimpleNamespace(**runpy.run_path(str(HERE / "make_samples.py")))
pytestmark = pytest.mark.parametrize("case", made.CASES)


def facts(case):
    return SimpleNamespace(**json.loads((HERE / "samples" / case / "facts.json").read_text()))


def copy(case, name, tmp_path):
    return shutil.copytree(HERE / "samples" / case / name, tmp_path / name)


def test_a_journal_continues_and_repeats_no_evaluation(case, tmp_path, recwarn):
    folder, calls = copy(case, "black_box", tmp_path), []
    stored = randjax.read_evaluations(folder)
    result = made.minimize(case, made.simulator(case, calls), folder)
    everything = randjax.read_evaluations(folder)
    assert len(stored) == made.KILLED_AFTER and everything[: len(stored)].equals(stored)
    assert len(stored) + len(calls) == len(everything) == result.evaluations <= made.BUDGET
    assert result.success and result.state.best_value <= stored["value"].min()
    if any("no longer asks" in str(warning.message) for warning in recwarn):
        assert max(revisions(made.algorithm(case)).values()) > 1, "New draws need a new revision."

    again = made.minimize(case, made.simulator(case, [], killed_after=0), folder)
    assert again.value == result.value


def test_a_snapshot_continues_with_its_counts_and_history(case, tmp_path):
    folder, then, seen = copy(case, "compiled", tmp_path), facts(case), []
    with np.load(folder / "state.npz") as archive:
        points = archive["leaf0"]
    options = {"history": made.HISTORY, "callback": seen.append}
    result = made.minimize(case, made.noisy_bowl, folder, **options)
    assert seen[0].evaluations == then.evaluations < seen[1].evaluations
    np.testing.assert_allclose(seen[0].x, then.answer, atol=1e-5)
    passed = result.history.evaluations < then.evaluations
    np.testing.assert_array_equal(result.history.x[passed], points[passed])
    assert result.success and result.state.best_value <= then.best_value


def test_a_saved_state_keeps_its_answer_and_counts(case):
    algorithm, then, key = made.algorithm(case), facts(case), jax.random.key(1)
    like = algorithm.init(key, [0.0, 0.0], **made.CASES[case][1])
    state = randjax.load_state(HERE / "samples" / case / "saved.npz", like)
    assert (state.evaluations, state.steps) == (then.evaluations, then.steps)
    assert state.best_value == then.best_value
    np.testing.assert_allclose(algorithm.recommend(state), then.answer, atol=1e-5)
    # The test above steps the same state on, so here its form is enough.
    stepped, _ = jax.eval_shape(lambda: algorithm.step(key, state, made.noisy_bowl))
    assert jax.tree.structure(stepped) == jax.tree.structure(like)
