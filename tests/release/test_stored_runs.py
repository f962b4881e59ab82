"""What the releases stored still opens, whole, for every method and wrapper.

A case has the same settings in every release, so all its tests share their compiled programs.
"""

import json
import runpy
import shutil
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest

import randjax
from randjax.core.hooks import revisions

HERE = Path(__file__).parent
made = SimpleNamespace(**runpy.run_path(str(HERE / "make_samples.py")))


def samples(pattern):
    """Run a test on each stored `sample` whose path is samples/release/`pattern`."""
    paths = sorted(HERE.glob(f"samples/*/{pattern}"), key=lambda path: (case_of(path), path))
    assert paths
    names = ["-".join(path.relative_to(HERE / "samples").parts) for path in paths]
    return pytest.mark.parametrize("sample", paths, ids=names)


def case_of(sample):
    return sample.relative_to(HERE / "samples").parts[1]


def facts(path):
    return SimpleNamespace(**json.loads(path.read_text()))


@pytest.fixture
def folder(sample, tmp_path):
    """A copy of the sample, which the test may change."""
    return shutil.copytree(sample, tmp_path / sample.name)


@samples("*/black_box")
def test_a_journal_continues_and_repeats_no_evaluation(sample, folder, recwarn):
    case, calls = case_of(sample), []
    stored, budget = randjax.read_evaluations(folder), made.BUDGETS[case]
    then = json.loads((folder / "checkpoint.json").read_text()).get("revisions")
    result = made.minimize(case, made.simulator(case, calls), folder)
    everything = randjax.read_evaluations(folder)
    assert len(stored) == budget // 2 and everything[: len(stored)].equals(stored)
    assert len(stored) + len(calls) == len(everything) == result.evaluations <= budget
    assert result.success and result.state.best_value <= stored["value"].min()
    if any("no longer asks" in str(warning.message) for warning in recwarn):
        now = revisions(made.algorithm(case))
        assert now != (then or dict.fromkeys(now, 1)), "New draws need a new revision."

    again = made.minimize(case, made.simulator(case, [], killed_after=0), folder)
    assert again.value == result.value


@samples("*/compiled")
def test_a_snapshot_continues_with_its_counts_and_history(sample, folder):
    then, seen = facts(sample.parent / "facts.json"), []
    with np.load(folder / "state.npz") as archive:
        names = list(json.loads(archive["header"].item())["dtypes"])
        points = archive["leaf" + str(names.index("['history'][0]"))]
    options = {"history": made.HISTORY, "callback": seen.append}
    result = made.minimize(case_of(sample), made.noisy_bowl, folder, **options)
    assert seen[0].evaluations == then.evaluations < seen[1].evaluations
    np.testing.assert_allclose(seen[0].x, then.answer, atol=1e-5)
    passed = result.history.evaluations < then.evaluations
    np.testing.assert_array_equal(result.history.x[passed], points[passed])
    assert result.success and result.state.best_value <= then.best_value


@samples("*/*.npz")
def test_a_saved_state_keeps_its_answer_and_counts(sample):
    case, key = case_of(sample), jax.random.key(1)
    then = facts(sample.with_name("early.json" if sample.stem == "early" else "facts.json"))
    algorithm = made.algorithm(case)
    like = algorithm.init(key, [0.0, 0.0], **made.CASES[case][1])
    state = randjax.load_state(sample, like)
    assert (state.evaluations, state.steps) == (then.evaluations, then.steps)
    assert state.best_value == then.best_value
    np.testing.assert_allclose(algorithm.recommend(state), then.answer, atol=1e-5)
    # The test above steps such a state on, so here its form is enough.
    assert jax.tree.structure(state) == jax.tree.structure(like)
    assert jax.tree.map(jax.typeof, state) == jax.tree.map(jax.typeof, like)


@samples("*/finished/black_box")
@pytest.mark.filterwarnings("ignore:The method no longer asks")
def test_a_finished_journal_gives_its_confirmed_answer_without_a_call(sample, folder):
    case, then, calls = case_of(sample), facts(sample.with_suffix(".json")), []
    result = made.minimize(case, made.simulator(case, calls), folder)
    assert calls == [] and result.success and result.evaluations == then.evaluations
    np.testing.assert_allclose(result.x, then.x, atol=1e-9)
    assert result.value == pytest.approx(then.value, abs=1e-9)


@samples("*/finished/compiled")
def test_a_finished_snapshot_gives_its_answer(sample, folder):
    then = facts(sample.with_suffix(".json"))
    options = {"history": made.HISTORY, "callback": lambda progress: None}
    result = made.minimize(case_of(sample), made.noisy_bowl, folder, **options)
    assert result.success and result.evaluations <= made.BUDGET
    np.testing.assert_allclose(result.x, then.x, atol=1e-5)
    # A snapshot holds no confirmation, so the answer is measured again, under noise of 0.01.
    assert result.value == pytest.approx(then.value, abs=0.03)


@samples("study/checkpoint")
@pytest.mark.filterwarnings("ignore:The method no longer asks")
def test_a_study_keeps_its_pending_trials_its_markers_and_its_constraint(sample, folder):
    stored, study = randjax.read_evaluations(folder), made.open_study(folder)
    pending = facts(sample.with_name("facts.json")).pending
    assert [str(trial.number) for trial in study.pending] == list(pending) == ["8", "29", "30"]
    assert stored["value"].tolist() == pytest.approx(made.oven(stored).tolist())
    assert len(stored) == study.result().evaluations == 27
    for trial in study.pending:
        assert trial.x == pytest.approx(pending[str(trial.number)])
        study.tell(trial, made.oven(trial.x))
    while not study.done:
        trial = study.ask()
        assert trial.number > 30 and made.overload(trial.x) <= 1e-6
        study.tell(trial, made.oven(trial.x))
    assert randjax.read_evaluations(folder).merge(stored).shape == stored.shape
    assert made.oven(study.result().x) <= stored["value"].min()


@samples("results")
@pytest.mark.filterwarnings("ignore:.* is at revision")
def test_a_results_folder_opens_whole_and_answers_the_same_call(sample, folder, monkeypatch):
    monkeypatch.setattr("randjax.experiments.compare._draw", lambda results, path: None)
    expected = pd.read_csv(sample.with_suffix(".csv"))
    for results in (randjax.load(folder), made.compare(folder)):
        frame = results.frame[list(expected)].astype(expected.dtypes.to_dict())
        pd.testing.assert_frame_equal(frame, expected, rtol=1e-6)
