import errno
import json
import os
import shutil
import stat

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import randjax
from randjax.experiments.grid.methods import describe_method
from randjax.experiments.running import program
from randjax.experiments.storage import cell_files, folder
from randjax.storage.locks import LOCK_FILE

pytestmark = pytest.mark.usefixtures("no_plot")

BOTH = ["matyas", "random_search"]


def contents(path):
    files = (file for file in path.rglob("*") if file.is_file() and file.name != LOCK_FILE)
    return {file: file.read_bytes() for file in files}


def assert_same(results, expected):
    assert_frame_equal(results.frame, expected.frame, check_exact=True)


@pytest.fixture
def made(monkeypatch):
    """The method and seed of every compiled run from now on."""
    seen, run = [], program.Program._run

    def watched(self, block, numbers):
        seen.extend((method, seed) for method in block.methods for seed in block.seeds)
        return run(self, block, numbers)

    monkeypatch.setattr(program.Program, "_run", watched)
    return seen


def test_a_folder_is_tidy_parquet_with_a_manifest(small, tmp_path):
    results = small(BOTH, "sphere", out=tmp_path, key=jax.random.key(3))
    assert_same(randjax.load(tmp_path), results)
    plain = pd.read_parquet(tmp_path / "cells")
    assert plain.method.tolist() == results.frame.method.tolist()
    np.testing.assert_array_equal(plain.regret, results.frame.regret)
    manifest = json.loads((tmp_path / "manifest.json").read_text())
    assert manifest == results.manifest
    assert manifest["settings"].items() >= {"key": [0, 3], "precision": "float32"}.items()
    assert manifest["sessions"][0].items() >= {"jax": jax.__version__, "device": "cpu"}.items()


def test_the_same_call_skips_and_a_larger_one_extends(small, tmp_path, made):
    first = small("matyas", "sphere", out=tmp_path)
    before = contents(tmp_path)
    made.clear()
    assert_same(small("matyas", "sphere", out=tmp_path), first)
    assert len(small("matyas", "sphere", seeds=5, out=tmp_path).final) == 5
    assert not made
    assert contents(tmp_path) == before

    grown = small(BOTH, "sphere", seeds=70, out=tmp_path)
    assert set(made) == {(m, s) for m in BOTH for s in range(70) if m != "matyas" or s >= 12}
    assert_same(grown, small(BOTH, "sphere", seeds=70))
    assert_same(randjax.load(tmp_path), grown)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"budget": 61}, "budget 60, not 61"),
        ({"noise": {"gaussian:0.1": None}}, "had model gaussian:sigma=0.1, not None"),
        ({"key": jax.random.key(1)}, r"key \[0, 0\], not \[0, 1\]"),
        ({"history": 9}, "history 8, not 9"),
        ({"methods": {"matyas": "matyas:threshold=1"}}, "'matyas' had threshold 0.0, not 1.0"),
        ({"methods": {"matyas": "spsa"}}, "had class Matyas, not SPSA"),
        ({"problems": {"sphere": "ackley"}, "dims": 3}, "had registered name sphere, not ackley"),
    ],
)
def test_other_settings_are_refused_by_name(small, tmp_path, changes, message):
    small("matyas", "sphere", out=tmp_path)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=message):
        small(**{"methods": "matyas", "problems": "sphere"} | changes, out=tmp_path)
    assert contents(tmp_path) == before


def test_another_precision_is_refused(small, tmp_path):
    small("matyas", "sphere", out=tmp_path)
    with jax.enable_x64(True), pytest.raises(ValueError, match="precision float32, not float64"):
        small("matyas", "sphere", out=tmp_path)


def test_schedules_are_told_apart_by_their_numbers():
    def described(rate):
        return describe_method(randjax.Matyas(step_size=optax.exponential_decay(1.0, 10, rate)))

    assert described(0.5) == described(0.5) != described(0.6)


def test_a_redefined_function_is_refused(small, tmp_path):
    def bowl(centre):
        return {"bowl": lambda x: jnp.sum((x - centre) ** 2)}

    first = small("matyas", bowl(1.0), out=tmp_path, seeds=1)
    assert_same(small("matyas", bowl(1.0), out=tmp_path, seeds=1), first)
    with pytest.raises(ValueError, match="problem 'bowl' had sample values"):
        small("matyas", bowl(1.1), out=tmp_path)


def test_a_black_box_that_never_ran_can_be_mended_but_then_not_changed(small, tmp_path):
    script, out = tmp_path / "rig.py", tmp_path / "out"

    def run(body):
        script.write_text(f"import randjax\n@randjax.BlackBox\ndef rig(x):\n    {body}\n")
        return small("matyas", ["sphere", f"{script}:rig"], seeds=2, out=out)

    with pytest.warns(RuntimeWarning, match=r"NameError.*\(rig.py, line 4\)"):
        run("return y")
    assert run("return x @ x").failures.empty
    assert run("return x@x  # the same").failures.empty
    with pytest.raises(ValueError, match="problem 'rig' had function rig"):
        run("return 2 * x @ x")


def test_an_interrupted_cell_keeps_its_finished_seeds(small, tmp_path):
    calls = []

    def rig(x):
        calls.append(x)
        if len(calls) == 200:
            raise KeyboardInterrupt
        return x @ x

    problem = randjax.Problem(randjax.BlackBox(rig), noise_free=lambda x: x @ x)
    with pytest.raises(KeyboardInterrupt):
        small("matyas", problem, seeds=5, out=tmp_path)
    with pytest.warns(RuntimeWarning, match="1 of the 1 cells .* are unfinished"):
        assert randjax.load(tmp_path).final.seed.tolist() == [0, 1, 2]
    resumed = small("matyas", problem, seeds=5, out=tmp_path)
    assert len(calls) == 200 + 2 * 60
    assert_same(resumed, small("matyas", problem, seeds=5))


@pytest.mark.parametrize("failing_write", range(1, 5))
def test_after_a_failed_write_the_same_call_finishes(small, tmp_path, monkeypatch, failing_write):
    sweep, writes, sync = "matyas:step_size=0.1,0.3,1", [], os.fsync

    def fill_up(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            return
        writes.append(descriptor)
        if len(writes) == failing_write:
            os.ftruncate(descriptor, 100)
            raise OSError(errno.ENOSPC, "No space left on device")
        sync(descriptor)

    monkeypatch.setattr(os, "fsync", fill_up)
    with pytest.raises(OSError, match=r"Could not write .*(json|parquet): No space left"):
        small(sweep, "sphere", out=tmp_path)
    assert len(contents(tmp_path)) == failing_write - 1
    killed_write = tmp_path / f".{'0' * 32}.partial"
    killed_write.write_bytes(b"PAR1")
    assert_same(small(sweep, "sphere", out=tmp_path), small(sweep, "sphere"))
    assert not killed_write.exists()


def test_a_cell_may_span_row_groups(small, tmp_path, monkeypatch):
    monkeypatch.setattr(cell_files, "_ROWS_PER_GROUP", 40)
    results = small("matyas", "sphere", out=tmp_path)
    assert_same(randjax.load(tmp_path), results)


def edit_manifest(path, change):
    manifest = json.loads((path / "manifest.json").read_text())
    change(manifest)
    (path / "manifest.json").write_text(json.dumps(manifest))


def edit_cell(path, change):
    first, second = sorted((path / "cells").iterdir())
    first.write_bytes(change(first.read_bytes(), second.read_bytes()))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda p: edit_manifest(p, lambda m: m.update(version=3)), "version 3, newer.*Upgrade"),
        (lambda p: edit_manifest(p, lambda m: m.pop("cells")), "manifest.json is damaged"),
        (
            lambda p: edit_manifest(p, lambda m: m["cells"][0].update(file="../a.parquet")),
            "damaged",
        ),
        (lambda p: (p / "manifest.json").write_text('{"name": "app"}'), "not a randjax manifest"),
        (lambda p: os.truncate(p / "manifest.json", 99), "manifest.json is damaged"),
        (lambda p: (p / "manifest.json").unlink(), "no manifest.json|no randjax results"),
        (lambda p: edit_cell(p, lambda own, _: own[:900]), "parquet is damaged. Delete it"),
        (lambda p: edit_cell(p, lambda own, _: own[:800] + b"??" + own[802:]), "is damaged"),
        (lambda p: edit_cell(p, lambda _, other: other), "belongs to another experiment"),
    ],
)
def test_a_spoilt_folder_is_refused_untouched(small, tmp_path, spoil, message):
    small(BOTH, "sphere", out=tmp_path)
    spoil(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=message):
        randjax.load(tmp_path)
    with pytest.raises(ValueError, match=message):
        small(BOTH, "sphere", seeds=13, out=tmp_path)
    assert contents(tmp_path) == before


def test_a_busy_folder_a_file_and_a_full_disk_are_refused(small, tmp_path, monkeypatch):
    with folder.claim(tmp_path), pytest.raises(ValueError, match="Another experiment"):
        small("matyas", "sphere", out=tmp_path)
    with pytest.raises(ValueError, match="is a file"):
        small("matyas", "sphere", out=__file__)
    usage = shutil.disk_usage(tmp_path)._replace(free=10**6)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    with pytest.raises(ValueError, match=r"need up to 17.7 MB.* has 1.0 MB free"):
        small("matyas", "sphere", seeds=100_000, out=tmp_path / "new")
    assert [path.name for path in tmp_path.iterdir()] == [LOCK_FILE]


def test_awkward_labels_stay_inside_the_folder_and_apart(small, tmp_path):
    labels = ["../up", "..", "a/b", "a.b", "A.B", "$x$", "=1+1", "方法", "x" * 300]
    results = small(dict.fromkeys(labels, "matyas"), {"/p": "sphere"}, out=tmp_path / "out")
    files = list((tmp_path / "out" / "cells").iterdir())
    assert len({file.name.lower() for file in files}) == len(labels)
    assert len(contents(tmp_path)) == len(labels) + 1
    assert randjax.load(tmp_path / "out").frame.method.unique().tolist() == labels
    assert results.final.groupby("seed").regret.nunique().max() == 1
