"""However an experiment is spread or disturbed, it gives the same table, bit for bit."""

import concurrent.futures
import multiprocessing
import os
import random
import signal
import subprocess
import sys
import time

import distributed
import pytest
from pandas.testing import assert_frame_equal

import randjax
from randjax.cli import main

SWEEP = "matyas:step_size=0.3,1"
OPTIONS = ["--dims=2", "--budget=60", "--history=8", "--noise=gaussian:0.1", "--quiet"]
RIGS = """
import os, pathlib, time
import randjax

@randjax.BlackBox
def steady(x):
    time.sleep(0.001)
    return x @ x

@randjax.BlackBox
def stalling(x):
    while "STALL" in os.environ:
        time.sleep(1)
    return x @ x

@randjax.BlackBox
def fatal(x):
    fuse = pathlib.Path({fuse!r})
    try:
        fuse.unlink()
    except FileNotFoundError:
        return x @ x
    os._exit(1)
"""


@pytest.fixture
def rigs(tmp_path):
    path = tmp_path / "rigs.py"
    path.write_text(RIGS.format(fuse=str(tmp_path / "fuse")))
    return path


@pytest.fixture(scope="module")
def cluster():
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as started:
        yield started


def start(*arguments, **environment):
    command = [sys.executable, "-m", "randjax", "compare", *map(str, arguments), *OPTIONS]
    environment |= {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    return subprocess.Popen(command, env=os.environ | environment, stdout=subprocess.DEVNULL)


def assert_same(results, expected):
    assert_frame_equal(results.frame, expected.frame, check_exact=True)
    assert results.failures.empty


@pytest.mark.parametrize("devices", [2, 3])
def test_devices(small, tmp_path, devices):
    # 300 seeds fill neither the last block nor the last round of devices.
    script = f"""
import randjax
from randjax.experiments import compare
from randjax.experiments.running import program
compare._draw = lambda *_: None
used, run = set(), program.Program._run
def watched(self, *arguments):
    used.update(self._program.run.output_shardings["regret"].device_set)
    return run(self, *arguments)
program.Program._run = watched
randjax.compare({SWEEP!r}, "sphere", **{small.keywords | {"seeds": 300}}, out={str(tmp_path)!r})
assert len(used) == {devices}, used
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices)}
    subprocess.run([sys.executable, "-c", script], env=environment, check=True)
    assert_same(randjax.load(tmp_path), small(SWEEP, "sphere", seeds=300))


def test_kill_9(small, tmp_path, rigs, no_plot):
    problems, out = ["sphere", f"{rigs}:steady", f"{rigs}:stalling"], tmp_path / "out"
    process = start(SWEEP, "--problems", ",".join(problems), "--seeds=3", "--out", out, STALL="1")
    try:
        while process.poll() is None and not list(out.glob("cells/*")):
            time.sleep(0.002)
        time.sleep(random.Random(0).expovariate(100))
    finally:
        process.kill()
    assert process.wait() == -signal.SIGKILL
    assert_same(small(SWEEP, problems, seeds=3, out=out), small(SWEEP, problems, seeds=3))


def test_threads_and_tasks(small, monkeypatch):
    monkeypatch.setattr("randjax.experiments.running.execution._SEEDS_PER_TASK", 64)
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        spread = small(SWEEP, "sphere", seeds=300, executor=pool)
    assert_same(spread, small(SWEEP, "sphere", seeds=300))


def test_a_broken_process_pool_fails_its_runs_and_the_next_call_makes_them(
    small, tmp_path, rigs, no_plot
):
    problems, out = [f"{rigs}:steady", f"{rigs}:fatal"], tmp_path / "out"
    (tmp_path / "fuse").touch()
    pool = concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    with pool, pytest.warns(RuntimeWarning, match="on fatal.*BrokenProcessPool"):
        broken = small("matyas", problems, seeds=2, out=out, executor=pool)
    assert broken.summary().failed.tolist() == [0, 2]
    assert_same(small("matyas", problems, seeds=2, out=out), small("matyas", problems, seeds=2))


def test_dask_from_the_command_line(small, tmp_path, cluster, no_plot, monkeypatch):
    monkeypatch.setattr("randjax.cli.setup.keep_compiled_programs", lambda: None)
    where = ["--scheduler", cluster.scheduler_address, "--out", str(tmp_path)]
    with pytest.raises(SystemExit, match="0"):
        main(["compare", SWEEP, "--seeds=300", *OPTIONS, *where])
    assert cluster.scheduler.n_tasks > 0
    assert_same(randjax.load(tmp_path), small(SWEEP, "sphere", seeds=300))


def test_dask_loses_a_worker_and_has_no_copy_of_the_file(small, tmp_path, rigs, cluster):
    expected = small("matyas", f"{rigs}:fatal", seeds=3)
    (tmp_path / "fuse").touch()
    with distributed.Client(cluster, set_as_default=False) as client:

        class WithoutTheFile(concurrent.futures.Executor):
            def submit(self, *task):
                rigs.unlink(missing_ok=True)
                return client.get_executor(pure=False).submit(*task)

        results = small("matyas", f"{rigs}:fatal", seeds=3, executor=WithoutTheFile())
    assert not (tmp_path / "fuse").exists()
    assert_same(results, expected)
