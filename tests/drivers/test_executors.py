"""Every counted call is made, and no failure hangs a run or is stored as a value by mistake."""

import concurrent.futures
import contextlib
import multiprocessing
import os
import subprocess
import sys
import threading
import time
import uuid

import distributed
import jax
import loky
import numpy as np
import psutil
import pytest

import randjax
from randjax import BlackBox, Status
from randjax.storage import files

KEY = jax.random.key(0)
BATCHES = randjax.RandomSearch(batch_size=8)
pytestmark = pytest.mark.filterwarnings("ignore:The objective failed at")


def minimize(box, *, budget=40, method=BATCHES, **options):
    return randjax.minimize(box, (0.0, 0.0), key=KEY, budget=budget, method=method, **options)


def logged(folder, then):
    """An objective that leaves a file for each call, named for its process."""

    def fn(x):
        (folder / f"{os.getpid()}-{uuid.uuid4()}").touch()
        return then(x)

    return fn


def calls(folder):
    return [int(path.name.split("-")[0]) for path in folder.glob("[0-9]*-*")]


def assert_all_end(pids):
    def is_alive(pid):
        with contextlib.suppress(psutil.NoSuchProcess):
            return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE

    deadline = time.monotonic() + 20
    while any(map(is_alive, pids)):
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None}
    with distributed.Client(host="127.0.0.1", **options) as client:
        yield client


@pytest.fixture(
    params=["inline", "threads", "processes", "workers", "dask executor", "dask client"]
)
def where(request):
    if request.param.startswith("dask"):
        client = request.getfixturevalue("client")
        yield {"executor": client if request.param == "dask client" else client.get_executor()}
    elif request.param == "threads":
        with concurrent.futures.ThreadPoolExecutor(3) as pool:
            yield {"executor": pool}
    elif request.param == "processes":
        with loky.ProcessPoolExecutor(2) as pool:
            yield {"executor": pool}
    else:
        yield {"workers": 2} if request.param == "workers" else {}


def test_every_counted_call_is_made_with_failures_too(tmp_path, where):
    fn = logged(tmp_path, lambda x: np.random.default_rng().normal() / bool(x[0] < 1))
    with pytest.warns(RuntimeWarning, match="ZeroDivisionError") as shown:
        result = minimize(BlackBox(fn, on_error="nan", **where), confirm=10)
    assert result.evaluations == len(calls(tmp_path)) == 40 and result.value_error > 0
    assert sum("The objective failed" in str(warning.message) for warning in shown) == 1


@pytest.mark.parametrize("error", [KeyError, StopIteration])
def test_the_user_s_exception_comes_out(where, error):
    def fn(x, evaluation):
        if evaluation == 10:
            raise error("mine")
        time.sleep(0.01)
        return 0.0

    with pytest.raises(error, match="mine"):
        minimize(BlackBox(fn, **where))


def test_a_typo_is_shown_stops_the_run_early_and_is_not_stored(tmp_path):
    with pytest.warns(RuntimeWarning) as shown:
        result = minimize(
            BlackBox(lambda x: x.smu(), on_error="nan"), budget=200, checkpoint=tmp_path
        )
    assert "smu" in str(shown[0].message) and "run has stopped" in str(shown[1].message)
    assert (result.status, result.evaluations) == (Status.NO_FINITE_VALUE, 24)
    minimize(BlackBox(lambda x: x.sum(), on_error="nan"), budget=200, checkpoint=tmp_path)
    assert randjax.read_evaluations(tmp_path)["value"].notna().sum() == 200


def test_a_typo_stops_a_continued_or_informed_run_too(tmp_path):
    minimize(BlackBox(np.sum), checkpoint=tmp_path)
    typo = BlackBox(lambda x: x.smu(), on_error="nan")
    with pytest.warns(RuntimeWarning, match="run has stopped"):
        assert minimize(typo, budget=200, checkpoint=tmp_path).evaluations == 40 + 24
    frame = randjax.read_evaluations(tmp_path)
    with pytest.warns(RuntimeWarning, match="run has stopped"):
        assert minimize(typo, budget=200, known=frame).evaluations == 24
    assert len(frame) == 40


def test_an_exception_that_cannot_be_pickled_is_still_named():
    class SolverError(Exception):
        def __init__(self, code, text):
            super().__init__(f"{text} ({code})")

    def fn(x):
        raise SolverError(7, "mesh")

    with pytest.raises(RuntimeError, match=r"raised SolverError: mesh \(7\)"):
        minimize(BlackBox(fn, workers=1))


def test_a_rename_is_made_to_last(tmp_path, monkeypatch):
    synced, path = [], tmp_path / "file"
    monkeypatch.setattr(os, "fsync", lambda fd: synced.append((os.fstat(fd).st_ino, path.exists())))
    with files.atomic_write(path) as file:
        file.write(b"whole")
    assert synced == [(path.stat().st_ino, False), (tmp_path.stat().st_ino, True)]


def test_early_failures_are_stored_once_a_call_has_worked(tmp_path):
    minimize(
        BlackBox(lambda x, evaluation: 1 / (evaluation > 10), on_error="nan"), checkpoint=tmp_path
    )
    assert randjax.read_evaluations(tmp_path)["value"].isna().tolist() == [True] * 10 + [False] * 30


def test_a_fault_of_the_transport_comes_out_and_is_not_stored(tmp_path):
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
        box = BlackBox(lambda x: 0, executor=pool, on_error="nan")
        with pytest.raises(Exception, match=r"pickle|local object"):
            minimize(box, checkpoint=tmp_path)
    assert randjax.read_evaluations(tmp_path).empty
    lock = threading.Lock()
    with pytest.raises(TypeError, match="cannot be sent to a worker"):
        minimize(BlackBox(lambda x: lock.locked(), workers=1, on_error="nan"))


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forking_pool_does_not_keep_the_lock(tmp_path):
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        box = BlackBox(np.linalg.norm, executor=pool)
        assert minimize(box, checkpoint=tmp_path).value == minimize(box, checkpoint=tmp_path).value


def test_calls_that_hang_or_die_fail_alone_and_no_process_outlives_the_run(tmp_path):
    def fn(x, evaluation):
        (tmp_path / f"{os.getpid()}-{evaluation}").touch()
        if evaluation in (3, 12):
            (tmp_path / f"{subprocess.Popen(['sleep', '600']).pid}-child").touch()
            time.sleep(600) if evaluation == 3 else os._exit(1)
        if evaluation == 20:
            sys.exit("A script that was never meant to be called.")
        return x @ x

    result = minimize(BlackBox(fn, workers=2, timeout=3), checkpoint=tmp_path / "run")
    frame = randjax.read_evaluations(tmp_path / "run")
    assert frame["evaluation"][frame["value"].isna()].tolist() == [3, 12, 20]
    assert result.evaluations == len(calls(tmp_path)) - 2 == 40
    assert_all_end(calls(tmp_path))


def test_workers_share_each_batch_and_give_the_serial_run(tmp_path):
    def fn(x, rng):
        (tmp_path / str(os.getpid())).touch()
        while len(list(tmp_path.iterdir())) < 2:  # Only two calls at once get past this.
            time.sleep(0.01)
        return x @ x + rng.normal()

    parallel = minimize(BlackBox(fn, workers=2, timeout=120))
    assert parallel.value == minimize(BlackBox(fn)).value


def test_a_killed_run_takes_its_workers_along_and_goes_on(tmp_path):
    script = tmp_path / "unguarded.py"
    script.write_text(f"""
import os, pathlib, jax, randjax
def fn(x, evaluation):
    pathlib.Path({str(tmp_path)!r}, f"{{os.getpid()}}-{{evaluation}}").touch()
    if evaluation == 21:
        os.kill(os.getppid(), 9)
    return x @ x
randjax.minimize(randjax.BlackBox(fn, workers=2), (0.0, 0.0), key=jax.random.key(0), budget=40,
                 method=randjax.RandomSearch(batch_size=8), checkpoint={str(tmp_path / "run")!r})
""")
    assert subprocess.run([sys.executable, script], stderr=subprocess.DEVNULL).returncode == -9
    assert_all_end(calls(tmp_path))
    stored, again = set(randjax.read_evaluations(tmp_path / "run")["evaluation"]), []
    assert len(stored) >= len(calls(tmp_path)) - 2
    box = BlackBox(lambda x, evaluation: again.append(evaluation) or x @ x)
    minimize(box, checkpoint=tmp_path / "run")
    assert sorted([*stored, *again]) == list(range(1, 41))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"workers": 0}, "at least 1"),
        ({"workers": 2.5}, "whole number"),
        ({"timeout": 0}, "seconds above 0"),
        ({"timeout": 5, "batched": True}, "leave out batched"),
    ],
)
def test_wrong_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        BlackBox(np.sum, **options)
