"""Stored folders open and extend. Never regenerate a sample: add one for a new format."""

import json
import os
import shutil
from pathlib import Path

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import randjax
from randjax.storage.locks import LOCK_FILE

pytestmark = pytest.mark.usefixtures("no_plot")

HERE = Path(__file__).parent


@pytest.fixture
def released(tmp_path):
    """Three seeds of auto, matyas and restart(nelder_mead), as randjax 0.1.0 stored them."""
    return shutil.copytree(HERE / "format_1_auto", tmp_path / "copy")


@pytest.fixture
def revised(monkeypatch):
    monkeypatch.setattr(randjax.Matyas, "revision", 7)


def contents(path):
    files = (file for file in path.rglob("*") if file.is_file() and file.name != LOCK_FILE)
    return {file: file.read_bytes() for file in files}


def scores_of(results, method):
    rows = results.frame[results.frame.method == method]
    return rows[["seed", "evaluations", "regret"]].reset_index(drop=True)


@pytest.mark.parametrize("sample", ["format_1", "format_1_auto", "format_2"])
def test_a_sample_opens_whole(sample):
    frame, expected = randjax.load(HERE / sample).frame, pd.read_csv(HERE / sample / "history.csv")
    assert_frame_equal(frame[list(expected)].astype(expected.dtypes.to_dict()), expected, rtol=1e-6)


def test_format_1_has_its_failures_its_noise_and_revision_1():
    results = randjax.load(HERE / "format_1")
    assert results.summary().failed.tolist() == [0, 1]
    assert "the rig is off" in results.failures.reason[0]
    assert set(results.frame.noise) == {"gaussian:0.1"}
    assert results.timings.run_seconds.isna().all()
    assert randjax.load(HERE / "format_1_auto").manifest["revisions"]["auto"] == {"Auto": 1}


def test_format_1_extends_by_seeds_and_by_noise(small, released, monkeypatch):
    monkeypatch.setattr(randjax.Matyas, "revision", 1)
    old = randjax.load(released)
    small("matyas", "sphere", seeds=4, noise=["gaussian:sigma=.1", "gaussian:1"], out=released)
    new = randjax.load(released)
    assert new.summary().groupby("noise").runs.sum().to_dict() == {
        "gaussian:0.1": 3 + 4 + 3,
        "gaussian:1": 4,
    }
    kept = new.frame.query("seed < 3 and noise == 'gaussian:0.1'")
    assert kept.regret.tolist() == old.frame.regret.tolist()
    assert json.loads((released / "manifest.json").read_text())["version"] == 2


@pytest.mark.parametrize("label", ["auto", "again"])
def test_runs_of_an_old_revision_are_used_with_a_warning(small, released, monkeypatch, label):
    for method in (randjax.Auto, randjax.NelderMead):
        monkeypatch.setattr(method, "revision", 7)
    before, text = contents(released), {"auto": "auto", "again": "restart(nelder_mead)"}[label]
    with pytest.warns(RuntimeWarning, match=f"{label} is at revision .*7.* from revision 1.*used"):
        results = small({label: text}, "sphere", seeds=3, out=released)
    assert_frame_equal(scores_of(results, label), scores_of(randjax.load(released), label))
    assert set(results.manifest["revisions"][label].values()) == {1}
    assert contents(released) == before


def test_new_runs_never_join_those_of_an_old_revision(small, released, revised):
    old = randjax.load(released)
    with pytest.warns(RuntimeWarning, match="kept under the label 'matyas@1'"):
        asked = small("matyas", "sphere", seeds=4, out=released)
    new = randjax.load(released)
    assert_frame_equal(scores_of(new, "matyas@1"), scores_of(old, "matyas"))
    assert_frame_equal(scores_of(new, "matyas"), scores_of(asked, "matyas"))
    assert new.timings.set_index("method").runs[["matyas@1", "matyas"]].tolist() == [0, 4]
    assert new.manifest["revisions"]["matyas"] == {"Matyas": 7}
    plain = pd.read_parquet(released / "cells").groupby("method", observed=True).seed.nunique()
    assert plain.to_dict() == {"auto": 3, "again": 3, "matyas@1": 3, "matyas": 4}


def test_a_refusal_sets_nothing_aside(small, released, revised):
    before = contents(released)
    with pytest.raises(ValueError, match="budget 60, not 61"):
        small("matyas", "sphere", seeds=4, budget=61, out=released)
    assert contents(released) == before


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("failing_write", range(1, 5))
def test_a_failed_write_while_setting_aside_loses_nothing(
    small, released, revised, monkeypatch, failing_write
):
    old, writes, replace = randjax.load(released), [], os.replace

    def fail_once(*paths):
        writes.append(paths)
        if len(writes) == failing_write:
            raise OSError("the disk is gone")
        replace(*paths)

    monkeypatch.setattr(os, "replace", fail_once)
    with pytest.raises(OSError, match="the disk is gone"):
        small("matyas", "sphere", seeds=4, out=released)
    small("matyas", "sphere", seeds=4, out=released)
    new = randjax.load(released)
    assert_frame_equal(scores_of(new, "matyas@1"), scores_of(old, "matyas"))
    assert len(list((released / "cells").iterdir())) == 4
