"""No hang, no orphan and no needless restart, whatever the objective starts, holds or leaks."""

import concurrent.futures
import contextlib
import multiprocessing
import os
import random
import signal
import subprocess
import sys
import threading
import time
import warnings

import jax
import loky
import numpy as np
import psutil
import pytest

import randjax
from randjax import BlackBox
from randjax.checks.forks import check_not_forked
from randjax.objectives.workers import WorkerPool

KEY = jax.random.key(0)
BATCHES = randjax.RandomSearch(batch_size=8)
# Only a test that fails waits this long, and whatever it leaves behind sleeps for longer.
PATIENCE, SLEEP = 240, 600
pytestmark = [
    pytest.mark.filterwarnings("ignore:The objective failed at", "ignore:.*fork"),
    pytest.mark.skipif(sys.platform != "linux", reason="Only Linux lets a guard adopt orphans."),
]


def minimize(box, *, budget=40, method=BATCHES, **options):
    return randjax.minimize(box, (0.0, 0.0), key=KEY, budget=budget, method=method, **options)


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def is_alive(pid):
    with contextlib.suppress(psutil.NoSuchProcess):
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    return False


def noted(folder, kind="*"):
    """The processes that left a file named `<pid>.<kind>`."""
    return [int(path.stem) for path in folder.glob(f"[0-9]*.{kind}")]


def helpers_in(folder):
    """A function that starts four processes, each of which is hard to follow in its own way."""

    def start():
        if (copy := os.fork()) == 0:  # It inherits every descriptor.
            time.sleep(SLEEP)
            os._exit(0)
        apart = subprocess.Popen(["sleep", str(SLEEP)], start_new_session=True, close_fds=False)
        line = f"sleep {SLEEP} > /dev/null & echo $!"
        orphans = [
            int(subprocess.check_output(line, shell=True, start_new_session=is_daemon))
            for is_daemon in (False, True)
        ]
        for pid in (copy, apart.pid, *orphans):
            (folder / f"{pid}.helper").touch()

    return start


@contextlib.contextmanager
def one_worker(fn, timeout=None):
    """A function that makes one call in the worker, and returns its value and its failure."""
    with contextlib.closing(WorkerPool(fn, (), None, 1, timeout)) as pool:
        yield lambda x=None: pool.submit(False, x, {}).result(PATIENCE)[:2]


@pytest.mark.parametrize(
    ("end", "status"),
    [
        (lambda: os._exit(3), 3),
        (lambda: sys.exit("A script that was never meant to be called."), 1),
        (lambda: os.kill(os.getpid(), signal.SIGKILL), 137),
        (lambda: os.killpg(0, signal.SIGTERM), 143),
    ],
)
def test_a_call_that_ends_its_worker_fails_at_once_and_leaves_no_orphan(tmp_path, end, status):
    start_helpers = helpers_in(tmp_path)

    def fn(should_end):
        if should_end:
            start_helpers()
            threading.Thread(target=threading.Event().wait).start()
            end()
        return 1.0

    with one_worker(fn) as call:
        assert call(True) == (None, f"The call ended its worker process, with status {status}.")
        assert [is_alive(pid) for pid in noted(tmp_path)] == [False] * 4
        assert call(False) == (1.0, None)


def test_a_timeout_ends_a_call_that_holds_the_interpreter():
    with one_worker(lambda x: sum(range(10**12)), timeout=0.2) as call:
        assert call() == (None, "The call took more than its timeout of 0.2 seconds.")


def test_a_worker_that_dies_between_calls_costs_no_call():
    with one_worker(lambda x: os.getpid(), timeout=1e12) as call:
        first, _ = call()
        os.kill(first, signal.SIGKILL)
        wait_until(lambda: not psutil.pid_exists(first))
        second, failure = call()
    assert failure is None and second != first


def test_a_worker_that_cannot_load_the_objective_is_an_error():
    class Loads:
        def __init__(self, *recipe):
            self.recipe = recipe

        def __reduce__(self):
            return self.recipe

    with one_worker(Loads(os._exit, (5,))) as call, pytest.raises(RuntimeError, match="status 5"):
        call()
    with one_worker(Loads(int, ("x",))) as call, pytest.raises(ValueError, match="literal"):
        call()


def test_a_large_cache_keeps_its_one_worker_and_its_helpers_end_with_the_run(tmp_path):
    start_helpers, cache = helpers_in(tmp_path), []

    def fn(x, evaluation):
        (tmp_path / f"{os.getpid()}.worker").touch()
        if evaluation == 2:
            start_helpers()
            cache.append(b"x" * 400_000_000)
            time.sleep(1.1)  # loky's own pool would look for a leak after a second.
        return x @ x

    assert minimize(BlackBox(fn, workers=1)).success
    assert len(noted(tmp_path, "worker")) == 1
    assert [is_alive(pid) for pid in noted(tmp_path)] == [False] * 5


def test_calls_that_die_fail_alone_or_are_tried_again(tmp_path):
    def fn(x, evaluation):
        mark = tmp_path / f"tried {evaluation}"
        if evaluation == 3 or (evaluation == 12 and not mark.exists()):
            mark.touch()
            os._exit(1)
        return x @ x

    result = minimize(BlackBox(fn, workers=2, retries=1), checkpoint=tmp_path / "run")
    frame = randjax.read_evaluations(tmp_path / "run")
    assert frame["evaluation"][frame["value"].isna()].tolist() == [3]
    assert result.evaluations == len(frame) == 40 and (tmp_path / "tried 12").exists()


def test_closing_the_pool_ends_a_busy_worker(tmp_path):
    def fn(x):
        (tmp_path / f"{os.getpid()}.worker").touch()
        sum(range(10**12))

    with contextlib.closing(WorkerPool(fn, (), None, 1, None)) as pool:
        pool.submit(False, None, {})
        wait_until(lambda: noted(tmp_path))
    assert not any(map(is_alive, noted(tmp_path)))


def test_a_killed_run_takes_its_busy_workers_along_and_goes_on(tmp_path):
    script, folder = tmp_path / "unguarded.py", tmp_path / "run"
    script.write_text(f"""
import os, pathlib, subprocess, jax, randjax
def note(pid, kind):
    pathlib.Path({str(tmp_path)!r}, f"{{pid}}.{{kind}}").touch()
def fn(x, evaluation):
    note(os.getpid(), "worker")
    if evaluation == 21:
        note(subprocess.Popen(["sleep", "{SLEEP}"], start_new_session=True).pid, "helper")
        sum(range(10**12))
    return x @ x
randjax.minimize(randjax.BlackBox(fn, workers=2), (0.0, 0.0), key=jax.random.key(0), budget=40,
                 method=randjax.RandomSearch(batch_size=8), checkpoint={str(folder)!r})
""")
    with subprocess.Popen([sys.executable, script], stderr=subprocess.DEVNULL) as run:
        try:
            wait_until(lambda: noted(tmp_path, "helper") or run.poll() is not None)
            family = [process.pid for process in psutil.Process(run.pid).children(recursive=True)]
        finally:
            run.kill()
    assert set(noted(tmp_path, "helper")) < set(family)
    wait_until(lambda: not any(map(is_alive, family)))
    stored, again = set(randjax.read_evaluations(folder)["evaluation"]), []
    assert len(stored) >= 19
    minimize(BlackBox(lambda x, evaluation: again.append(evaluation) or x @ x), checkpoint=folder)
    assert sorted([*stored, *again]) == list(range(1, 41))


def run_in_this_process():
    return minimize(BlackBox(np.sum)).success


def test_a_run_in_a_fork_of_jax_is_refused():
    assert run_in_this_process()
    refusal = pytest.raises(RuntimeError, match=r"forked from one that had used JAX.*spawn")
    with multiprocessing.get_context("fork").Pool(1) as pool, refusal:
        pool.apply_async(run_in_this_process).get(PATIENCE)


def test_a_fork_from_before_jax_was_used_is_not_refused():
    with one_worker(lambda x: check_not_forked()) as call:  # A worker is its guard's fork.
        assert call() == (None, None)


def test_workers_inside_a_pool_are_refused_with_the_cure():
    refusal = pytest.raises(RuntimeError, match=r"daemonic.*ProcessPoolExecutor")
    with multiprocessing.get_context("spawn").Pool(1) as pool, refusal:
        pool.apply_async(WorkerPool, (abs, (), None, 2, None)).get(PATIENCE)


def test_no_more_workers_start_than_the_run_can_use(monkeypatch):
    monkeypatch.setattr("randjax.objectives.workers.core_count", lambda: 2)
    before, counts = len(multiprocessing.active_children()), []

    def count(progress):
        counts.append(len(multiprocessing.active_children()) - before)

    box = BlackBox(lambda x: x @ x, workers=10_000)
    assert minimize(box, budget=20, method="matyas", confirm=1, callback=count).evaluations == 20
    assert set(counts) == {2}


def test_the_method_is_told_of_no_more_workers_than_the_budget():
    class Told(Exception):
        pass

    class Listens(randjax.RandomSearch):
        def for_workers(self, count):
            raise Told(count)

    with pytest.raises(Told, match=r"^20$"):
        minimize(BlackBox(np.sum, workers=10_000), budget=20, method=Listens())


def meeting_in(folder):
    """A function that keeps two processes in step for their first three calls."""
    made = []

    def meet():
        if len(made) < 3:
            made.append(None)
            (folder / f"{os.getpid()}.{len(made)}").touch()
            while len(list(folder.glob(f"*.{len(made)}"))) < 2:
                time.sleep(0.01)

    return meet


def noise_from(source):
    owned, python_s, made_later = np.random.default_rng(0), random.Random(0), []

    def later():
        made_later[:] = made_later or [np.random.RandomState(0)]
        return made_later[0].normal()

    return {
        "owned": lambda: owned.normal(),
        "Python's": lambda: python_s.random(),
        "made later": later,
    }[source]


@pytest.mark.parametrize("source", ["owned", "Python's", "made later"])
def test_copies_of_a_seeded_generator_get_a_warning(tmp_path, source):
    noise, meet = noise_from(source), meeting_in(tmp_path)

    def fn(x):
        meet()
        return x @ x + noise()

    with pytest.warns(RuntimeWarning, match="same noise.*`rng`") as shown:
        minimize(BlackBox(fn, workers=2, timeout=PATIENCE))
    assert sum("same noise" in str(warning.message) for warning in shown) == 1


def test_an_executor_that_copies_a_generator_for_each_call_gets_the_warning():
    owned = np.random.default_rng(0)
    with loky.ProcessPoolExecutor(1) as pool, pytest.warns(RuntimeWarning, match="same noise"):
        minimize(BlackBox(lambda x: owned.normal(), executor=pool))


def test_generators_that_are_idle_unseeded_or_shared_get_no_warning(tmp_path):
    owned, meet = np.random.default_rng(0), meeting_in(tmp_path)

    def fn(x, rng):
        meet()
        fixed = np.random.default_rng(1).normal() * bool(owned)
        return fixed + rng.normal() + np.random.normal() + random.random()

    with warnings.catch_warnings(), concurrent.futures.ThreadPoolExecutor(2) as threads:
        warnings.filterwarnings("error", ".*same noise")
        minimize(BlackBox(fn, workers=2, timeout=PATIENCE))
        minimize(BlackBox(lambda x: owned.normal(), executor=threads))
