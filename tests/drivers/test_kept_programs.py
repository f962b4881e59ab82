"""Programs on disk: found again without tracing, never stale, and harmless when things go wrong."""

import os
import subprocess
import sys
import threading
import types

import equinox as eqx
import jax
import numpy as np
import optax
import pytest
from rich.progress import Progress

import randjax
from randjax.cli import setup
from randjax.drivers.programs import store
from randjax.drivers.programs.identity import identify
from randjax.drivers.programs.kept import kept
from randjax.drivers.stepwise.step_program import build_step

X = np.arange(3, dtype=np.float32)
TRACE = "traced"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    jax.clear_caches()
    return tmp_path / "randjax" / "programs"


@pytest.fixture
def traces(capsys):
    """Calls `double` as a new process would, and tells whether it was traced."""

    def call():
        jax.clear_caches()
        np.testing.assert_array_equal(kept(double)(X), [0, 2, 4])
        return TRACE in capsys.readouterr().out

    return call


def double(x):
    print(TRACE)
    return 2 * x


def test_a_stored_program_is_not_traced_again(folder, traces):
    assert [traces(), traces()] == [True, False]
    assert folder.stat().st_mode & 0o777 == 0o700


@pytest.mark.parametrize(
    "damage",
    [lambda data: b"", lambda data: data[:-9], lambda data: data[:-9] + bytes(9)],
    ids=["empty", "truncated", "overwritten"],
)
def test_a_damaged_entry_is_replaced(folder, traces, damage):
    traces()
    (entry,) = folder.iterdir()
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
    assert kept(lambda x: -x)(X)[1] == -1


def test_a_folder_that_others_can_write_is_not_read(folder, traces):
    traces()
    folder.chmod(0o777)
    assert traces()


def test_the_variable_turns_it_off(folder, traces, monkeypatch):
    monkeypatch.setenv("RANDJAX_CACHE", "0")
    assert [traces(), traces()] == [True, True]
    assert not folder.parent.exists()


def test_the_entries_used_longest_ago_make_room(folder, monkeypatch):
    monkeypatch.setattr(store, "MOST_BYTES", 3500)
    folder.mkdir(parents=True)
    for age, name in enumerate("cba", start=1):
        store.write(folder / name, bytes(1000))
        os.utime(folder / name, (1e9 - age, 1e9 - age))
    assert store.read(folder / "a") == bytes(1000)
    store.write(folder / "d", bytes(1000))
    assert sorted(path.name for path in folder.iterdir()) == ["a", "c", "d"]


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


def test_a_result_holds_the_callers_own_classes_and_functions(folder):
    def make():
        class Local(eqx.Module):
            x: jax.Array
            activation: object

        return Local(X, lambda x: x)

    for given in (make(), make()):
        result = kept(lambda local: eqx.tree_at(lambda m: m.x, local, local.x + 1))(given)
        assert type(result) is type(given) and result.activation is given.activation
    assert len(list(folder.iterdir())) == 1


def test_a_program_that_calls_back_into_python_is_not_stored(folder):
    assert kept(lambda x: jax.pure_callback(np.negative, x, x))(X)[1] == -1
    assert not list(folder.iterdir())


def test_code_that_cannot_be_described_is_not_stored(folder):
    lock = threading.Lock()
    assert kept(lambda x: x + lock.locked())(X)[1] == 1
    assert not list(folder.iterdir())


PLUGIN = """
import functools, jax, numpy as np, randjax
import helper
STEP, TABLE = 0.5, np.ones(3)

def scaled(factor):
    return lambda x: factor * x

@functools.cache
def damping(rate=0.9):
    return rate

@jax.jit
def shrink(x):
    return x / 7

class Base(randjax.Algorithm):
    reach = 11
    @property
    def width(self):
        return 13

class Walk(Base):
    def start(self, key, task):
        from late import offset
        return task.x0 + offset()
    def propose(self, key, x, task, twice=scaled(2)):
        return shrink(twice(x) + STEP * TABLE)[None] * self.reach * self.width
    def update(self, x, batch, values, task):
        return helper.pull(x) * damping()
    def estimate(self, x, task):
        return x, 0.0
"""
MODULES = {
    "helper": "def pull(x): return x - 17",
    "late": "def offset(): return 19",
    "walk": PLUGIN,
}


def digest_after(monkeypatch, old, new):
    for name, source in MODULES.items():
        monkeypatch.setitem(sys.modules, name, types.ModuleType(name))
        exec(source.replace(old, new), vars(sys.modules[name]))
    return identify(sys.modules["walk"].Walk()).digest


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("return x, 0.0", "return -x, 0.0"),
        ("0.5", "0.6"),
        ("np.ones", "np.zeros"),
        ("scaled(2)", "scaled(3)"),
        ("0.9", "0.8"),
        ("/ 7", "/ 8"),
        ("11", "12"),
        ("13", "14"),
        ("17", "18"),
        ("19", "20"),
    ],
)
def test_any_change_that_a_plugin_can_reach_changes_the_key(monkeypatch, old, new):
    assert digest_after(monkeypatch, old, new) != digest_after(monkeypatch, old, old)


def test_comments_do_not_change_the_key(monkeypatch):
    commented = digest_after(monkeypatch, "STEP,", "# A remark.\nSTEP,")
    assert commented == digest_after(monkeypatch, "STEP,", "STEP,")


def test_settings_and_schedules_change_the_key(monkeypatch):
    digests = [identify(optax.cosine_decay_schedule(rate, 10)).digest for rate in (1.0, 1.0, 2.0)]
    assert digests[0] == digests[1] != digests[2]
    plain = identify(double).digest
    with jax.default_matmul_precision("highest"):
        assert identify(double).digest != plain
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true")
    assert identify(double).digest != plain


def test_every_built_in_method_has_a_key_of_its_own():
    methods = [randjax.make(name) for name in randjax.available() if "/" not in name]
    methods = [method for method in methods if isinstance(method, randjax.Algorithm)]
    assert len({identify((build_step, method)).digest for method in methods}) == len(methods)


SCRIPT = """
import sys, jax, jax.numpy as jnp, numpy as np, randjax
before, traced = dict(jax.config.values), []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, fun_name="", **__: "jaxpr_trace" in event and traced.append(fun_name)
)
fn = lambda x: ((x - 1) ** 2).sum()
print(randjax.minimize(fn, np.zeros(2), key=jax.random.key(0), budget=200, method="cma_es").x)
assert before.items() <= jax.config.values.items()
print(any(name.startswith("program") for name in traced))
"""


def test_later_processes_repeat_the_run_without_tracing_the_method(folder):
    """CMA-ES calls LAPACK, which a loaded program finds only if something has linked it."""

    def start():
        return subprocess.Popen([sys.executable, "-c", SCRIPT], stdout=subprocess.PIPE, text=True)

    def output(process):
        text = process.communicate()[0]
        assert process.returncode == 0
        return text.splitlines()

    at_once = list(map(output, [start(), start()]))
    *answers, traced = output(start())
    assert traced == "False" and "True" in (at_once[0][-1], at_once[1][-1])
    assert answers == at_once[0][:-1] == at_once[1][:-1]


def test_it_works_beside_the_cache_of_jax_itself(folder, tmp_path):
    """The second call could compile from JAX's cache, and the third loads what it stored."""
    script = """
import os, jax, jax.numpy as jnp, numpy as np
from randjax.drivers.programs.kept import kept
for os.environ["RANDJAX_CACHE"] in "011":
    jax.clear_caches()
    assert kept(lambda x: jnp.sin(x).sum() + jnp.cos(x))(np.zeros(3))[0] == 1
"""
    settings = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "theirs"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    subprocess.run([sys.executable, "-c", script], env=os.environ | settings, check=True)
