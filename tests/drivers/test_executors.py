"""Every counted call is made, and no failure hangs a run or is stored as a value by mistake."""

import concurrent.futures
import multiprocessing
import os
import threading
import time
import uuid

import distributed
import jax
import loky
import numpy as np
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


def test_a_retry_has_the_same_arguments_and_leaves_no_trace(tmp_path, where):
    def steady(x, rng, evaluation):
        return x @ x + rng.normal()

    def flaky(x, rng, evaluation):
        value = steady(x, rng, evaluation)
        x += 1
        (tmp_path / f"{evaluation}-{uuid.uuid4()}").touch()
        if len(list(tmp_path.glob(f"{evaluation}-*"))) <= evaluation % 3:
            raise ConnectionError("The licence server is busy.")
        return value

    result, expected = minimize(BlackBox(flaky, retries=2, **where)), minimize(BlackBox(steady))
    assert (result.value, result.evaluations) == (expected.value, 40)
    assert sorted(calls(tmp_path)) == [n for n in range(1, 41) for _ in range(1 + n % 3)]


@pytest.mark.parametrize("options", [{}, {"batched": True}, {"workers": 1}])
def test_the_last_try_s_exception_comes_out(tmp_path, options):
    with pytest.raises(ZeroDivisionError):
        minimize(BlackBox(logged(tmp_path, lambda x: 1 / 0), retries=2, **options))
    assert len(calls(tmp_path)) == 3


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
        assert minimize(typo, budget=200, checkpoint=tmp_path).evaluations == 40 + 24 + 1
    frame = randjax.read_evaluations(tmp_path)
    with pytest.warns(RuntimeWarning, match="run has stopped"):
        assert minimize(typo, budget=200, known=frame).evaluations == 24 + 1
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


def test_workers_share_each_batch_and_give_the_serial_run(tmp_path):
    def fn(x, rng):
        (tmp_path / str(os.getpid())).touch()
        while len(list(tmp_path.iterdir())) < 2:  # Only two calls at once get past this.
            time.sleep(0.01)
        return x @ x + rng.normal()

    parallel = minimize(BlackBox(fn, workers=2, timeout=120))
    assert parallel.value == minimize(BlackBox(fn)).value


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"workers": 0}, "at least 1"),
        ({"workers": 2.5}, "whole number"),
        ({"retries": -1}, "at least 0"),
        ({"timeout": 0}, "seconds above 0"),
        ({"timeout": 5, "batched": True}, "leave out batched"),
    ],
)
def test_wrong_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        BlackBox(np.sum, **options)
