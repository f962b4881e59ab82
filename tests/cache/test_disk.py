"""Programs on disk: found again without tracing, never stale, and harmless when things go wrong."""

import os
import types

import jax
import numpy as np
import pytest
from rich.progress import Progress

import randjax
from randjax.cache import functions, memory, store
from randjax.cache.functions import cached
from randjax.cli import setup

X = np.arange(3, dtype=np.float32)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "randjax" / "programs"


@pytest.fixture
def as_new_process(monkeypatch):
    """Empties the cache's memory for this test, and leaves the other tests' programs alone."""

    def forget():
        fresh = memory.Memory()
        monkeypatch.setattr(memory, "_new_memory", types.SimpleNamespace(eval_shape=lambda: fresh))

    forget()
    return forget


@pytest.fixture
def traces(as_new_process, monkeypatch):
    """Calls an installed function as a new process would, and tells whether it was traced."""
    seen, draft = [], functions.draft
    monkeypatch.setattr(functions, "draft", lambda *given: seen.append(1) or draft(*given))

    def call():
        as_new_process()
        seen.clear()
        np.testing.assert_array_equal(cached(jax.lax.neg)(X), -X)
        return bool(seen)

    return call


def test_a_stored_program_is_not_traced_again(folder, traces):
    assert [traces(), traces()] == [True, False]
    assert folder.stat().st_mode & 0o777 == 0o700


def test_the_users_code_is_stored_by_its_trace(folder, as_new_process, compilations):
    def scaled(x):
        return factor * x

    for factor, compiles in ((2, True), (3, True), (2, False)):
        as_new_process()
        compilations.clear()
        assert np.asarray(cached(scaled)(X))[1] == factor
        assert bool(compilations) == compiles


def test_files_that_changed_since_the_import_are_traced_but_not_compiled_again(
    folder, traces, monkeypatch, compilations
):
    traces()
    compilations.clear()
    monkeypatch.setattr(randjax, "_IMPORTED_AT", 0.0)
    assert traces() and not compilations


@pytest.mark.parametrize(
    "damage",
    [lambda data: b"", lambda data: data[:-9], lambda data: data[:-9] + bytes(9)],
    ids=["empty", "truncated", "overwritten"],
)
@pytest.mark.parametrize("pick", [min, max], ids=["shortcut", "machine code"])
def test_a_damaged_entry_is_replaced(folder, traces, damage, pick):
    traces()
    entry = pick(folder.iterdir(), key=os.path.getsize)
    entry.write_bytes(damage(entry.read_bytes()))
    assert [traces(), traces()] == [True, False]


def test_an_entry_that_jax_cannot_load_is_replaced(folder, traces, monkeypatch):
    traces()
    monkeypatch.setattr("jax.experimental.serialize_executable.deserialize_and_load", None)
    assert traces()


def test_a_full_or_read_only_disk_costs_only_time(folder, traces, monkeypatch):
    def refuse(*_):
        raise OSError("Read-only file system")

    monkeypatch.setattr(os, "fsync", refuse)
    assert [traces(), traces()] == [True, True]
    assert not list(folder.iterdir())
    monkeypatch.setenv("XDG_CACHE_HOME", __file__)
    assert traces()


def test_a_read_only_folder_is_still_read(folder, traces, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError("Read-only file system")

    traces()
    for change in ("utime", "replace", "unlink"):  # Permissions alone would not stop root.
        monkeypatch.setattr(os, change, refuse)
    assert not traces()
    assert cached(lambda x: -x)(X)[1] == -1


def test_a_folder_that_others_can_write_is_not_read(folder, traces):
    traces()
    folder.chmod(0o777)
    assert traces()


def test_the_variable_turns_it_off(folder, traces, monkeypatch):
    monkeypatch.setenv("RANDJAX_CACHE", "0")
    assert [traces(), traces()] == [True, True]
    assert not folder.parent.exists()


@pytest.mark.parametrize("limit", [("MOST_BYTES", 3500), ("MOST_ENTRIES", 3)])
def test_the_entries_used_longest_ago_make_room(folder, monkeypatch, limit):
    monkeypatch.setattr(store, *limit)
    folder.mkdir(parents=True)
    for age, name in enumerate("cba", start=1):
        store.write(folder / name, bytes(1000))
        os.utime(folder / name, (1e9 - age, 1e9 - age))
    assert store.read(folder / "a") == bytes(1000)
    store.write(folder / "d", bytes(1000))
    assert sorted(path.name for path in folder.iterdir()) == ["a", "c", "d"]


def test_a_huge_entry_does_not_evict_the_others(folder, monkeypatch):
    monkeypatch.setattr(store, "MOST_BYTES", 3500)
    folder.mkdir(parents=True)
    store.write(folder / "a", bytes(1000))
    store.write(folder / "b", bytes(4000))
    assert os.listdir(folder) == ["a"]


def test_the_commands_cache_is_bounded_and_obeys_the_variable(folder, monkeypatch):
    settings, at_exit = {"jax_compilation_cache_dir": None, "jax_enable_compilation_cache": 1}, []
    config = types.SimpleNamespace(values=settings, update=settings.__setitem__)
    monkeypatch.setattr(jax, "config", config)
    monkeypatch.setattr(setup.atexit, "register", lambda *call: at_exit.append(call))
    monkeypatch.setattr(store, "MOST_BYTES", 2500)
    for switch, expected in (("0", None), ("1", str(folder.with_name("jax")))):
        monkeypatch.setenv("RANDJAX_CACHE", switch)
        setup.keep_compiled_programs()
        assert settings["jax_compilation_cache_dir"] == expected
    for name in "abc":
        (folder.with_name("jax") / name).write_bytes(bytes(1000))
    ((trim, *arguments),) = at_exit
    trim(*arguments)
    assert len(list(folder.with_name("jax").iterdir())) == 2


@pytest.mark.parametrize("drive", ["minimize", "compare"])
def test_the_bar_says_that_it_is_compiling(drive, monkeypatch):
    bars, said, start = [], [], Progress.start
    monkeypatch.setattr(Progress, "start", lambda bar: bars.append(bar) or start(bar))

    def fn(x):
        said.extend(bar.tasks[0].description for bar in bars)
        return x @ x

    if drive == "minimize":
        randjax.minimize(fn, X, key=jax.random.key(0), budget=20, method="matyas", progress=True)
    else:
        randjax.compare("random_search", fn, dims=1, seeds=1, budget=4, history=1, progress=True)
    assert set(said) == {"compiling"} != {bars[0].tasks[0].description}


def test_a_program_that_calls_back_into_python_is_not_stored(folder):
    assert cached(lambda x: jax.pure_callback(np.negative, x, x))(X)[1] == -1
    assert not list(folder.iterdir())
