"""Folders that are shared, that cannot be locked, or whose disk fails."""

import concurrent.futures
import errno
import fcntl
import os
import subprocess
import sys
import threading
import types

import jax
import numpy as np
import pytest

import randjax
from randjax import BlackBox, Study
from randjax.drivers.checkpoints import journal
from randjax.drivers.stepwise import reservations
from randjax.drivers.stepwise.scheduler import TrialScheduler
from randjax.storage import locks

OPTIONS = {"key": jax.random.key(0), "method": randjax.RandomSearch(batch_size=8)}


def bowl(x):
    return np.sum((x - 1) ** 2)


def open_study(folder, budget=60):
    return Study([0.0, 0.0], budget=budget, checkpoint=folder, **OPTIONS)


def minimize(folder, fn=bowl, **options):
    box = BlackBox(fn)
    return randjax.minimize(box, [0.0, 0.0], budget=60, checkpoint=folder, **OPTIONS, **options)


def make_trial(study):
    study.tell(trial := study.ask(), bowl(trial.x))
    return trial


def test_a_lock_holds_where_only_a_file_open_for_writing_can_be_locked(tmp_path, monkeypatch):
    def as_on_nfs(descriptor, operation, flock=fcntl.flock):
        if fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDONLY:
            raise OSError(errno.EBADF, "Bad file descriptor")
        flock(descriptor, operation)

    monkeypatch.setattr(fcntl, "flock", as_on_nfs)
    with locks.locked(tmp_path, "busy"), pytest.raises(ValueError, match="Another run"):
        minimize(tmp_path)
    (tmp_path / ".DS_Store").touch()
    assert minimize(tmp_path).success


@pytest.mark.parametrize("use", [minimize, open_study])
def test_a_file_system_without_locks_is_reported(tmp_path, monkeypatch, use):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", refuse)
    with pytest.warns(RuntimeWarning, match=r"Could not lock .*\.randjax\.lock: No locks"):
        use(tmp_path)


def test_windows_locks_the_same_file(tmp_path, monkeypatch):
    def locking(descriptor, mode, _):
        try:
            fcntl.flock(descriptor, mode)
        except BlockingIOError:
            raise PermissionError(errno.EACCES, "Permission denied") from None

    modes = {"LK_NBLCK": fcntl.LOCK_EX | fcntl.LOCK_NB, "LK_UNLCK": fcntl.LOCK_UN}
    windows = {}
    with open(locks.__file__) as source, monkeypatch.context() as patch:
        patch.setitem(sys.modules, "msvcrt", types.SimpleNamespace(locking=locking, **modes))
        patch.setattr(sys, "platform", "win32")
        exec(source.read(), windows)
    for first, second in [(windows["locked"], locks.locked), (locks.locked, windows["locked"])]:
        with first(tmp_path, ""), pytest.raises(ValueError, match="busy"), second(tmp_path, "busy"):
            pass


def test_a_kill_frees_the_lock(tmp_path):
    script = f"""
import pathlib, runpy
with runpy.run_path({locks.__file__!r})["locked"](pathlib.Path({str(tmp_path)!r}), ""):
    input("held\\n")
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as holder:
        holder.stdout.readline()
        with pytest.raises(ValueError, match="Another run"):
            minimize(tmp_path)
        holder.kill()
    assert minimize(tmp_path).success


def test_a_shared_trial_costs_the_same_late_as_early(tmp_path, monkeypatch):
    def counted(fn):
        return lambda *args: work.append(fn) or fn(*args)

    work, costs = [], []
    monkeypatch.setattr(os, "fsync", lambda _: None)
    monkeypatch.setattr(TrialScheduler, "replay", counted(TrialScheduler.replay))
    monkeypatch.setattr(journal, "zlib", types.SimpleNamespace(crc32=counted(journal.zlib.crc32)))
    studies, alone = [open_study(tmp_path, 2100) for _ in range(2)], open_study(None, 2100)
    for i in range(2000):
        assert np.array_equal(make_trial(studies[i % 2]).x, make_trial(alone).x)
        costs.append(len(work))
        work.clear()
        # Two records are checked and replayed, and two are written.
        assert costs[-1] == (6 if i else 2)
    assert studies[0].result().value == alone.result().value


def test_a_study_notices_that_another_has_raised_the_budget(tmp_path):
    first = open_study(tmp_path)
    make_trial(open_study(tmp_path, 100))
    with pytest.raises(ValueError, match="budget can only be raised"):
        first.ask()


@pytest.mark.parametrize("stored", [False, True])
def test_the_last_trial_is_kept_for_whoever_heard_of_it(tmp_path, monkeypatch, stored):
    monkeypatch.setattr(reservations, "SECONDS_RESERVED", 600)
    first = open_study(tmp_path if stored else None)
    second = open_study(tmp_path) if stored else first
    for _ in range(59):
        make_trial(first)
    looked, reserve = threading.Event(), reservations.Reservations.reserve
    assert not first.done
    monkeypatch.setattr(
        reservations.Reservations, "reserve", lambda *args: (reserve(*args), looked.set())[0]
    )
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        rival = pool.submit(lambda: second.done)
        assert looked.wait(60)
        assert first.ask().number == 60
        assert rival.result()


def test_workers_spend_the_whole_budget_though_somebody_only_watches(tmp_path, monkeypatch):
    def work(study):
        numbers = []
        while not study.done:
            numbers.append(make_trial(study).number)
        return numbers

    # The watcher's reservation is long past, and those of the workers never lapse.
    studies = [open_study(tmp_path) for _ in range(3)]
    monkeypatch.setattr(reservations, "time", types.SimpleNamespace(time=lambda: 0))
    assert not studies[0].done
    monkeypatch.setattr(reservations, "time", types.SimpleNamespace(time=lambda: 60))
    with concurrent.futures.ThreadPoolExecutor(6) as pool:
        made = [number for numbers in pool.map(work, studies * 2) for number in numbers]
    assert sorted(made) == list(range(1, 61)) and studies[0].done


@pytest.mark.parametrize(
    ("damage", "lost"),
    [
        (lambda content: content[:-7], [60]),
        (lambda content: content[:-50], [59, 60]),
        (lambda content: content[:60] + b"????" + content[64:], [2]),
    ],
)
def test_the_whole_records_of_a_damaged_journal_can_be_used_again(tmp_path, damage, lost):
    minimize(tmp_path / "old")
    whole, path = randjax.read_evaluations(tmp_path / "old"), tmp_path / "old/evaluations.bin"
    path.write_bytes(damage(path.read_bytes()))
    with pytest.warns(UserWarning, match=rf"evaluations\.bin .* {60 - len(lost)} of its 60"):
        frame = randjax.read_evaluations(tmp_path / "old")
    assert frame.equals(whole[~whole["evaluation"].isin(lost)].reset_index(drop=True))
    with pytest.raises(ValueError, match=r"known=randjax\.read_evaluations"):
        minimize(tmp_path / "old")
    assert minimize(tmp_path / "new", known=frame).value <= frame["value"].min()


def test_a_failed_write_names_its_file_and_loses_nothing(tmp_path, monkeypatch):
    def fill_up(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    study = open_study(tmp_path / "study")
    trial = study.ask()
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fill_up)
        for name, write in {
            "evaluations.bin": lambda: study.tell(trial, 1.0),
            "trials.bin": study.ask,
            "checkpoint.json": lambda: minimize(tmp_path / "box"),
            "state.npz": lambda: randjax.save_state(tmp_path / "state.npz", np.ones(2)),
        }.items():
            with pytest.raises(OSError, match=f"Could not write .*{name}: No space") as failure:
                write()
            assert failure.value.errno == errno.ENOSPC
    assert make_trial(study).number == 3 and study.result().evaluations == 2
