"""Only settings whose code is all installed have a source key, and each has its own."""

import functools
import importlib
import sys
import time
import types

import jax
import jax.numpy as jnp
import optax
import pytest

import randjax
from randjax.cache import sources
from randjax.cache.forms import take_apart
from randjax.cache.keys import source_key
from randjax.cache.memory import begin_plain_call
from randjax.variables.layout import Layout


def digest(thing):
    begin_plain_call()
    key = source_key(take_apart(thing)[0])
    return key and key.digest


def schedule(trials):
    return 1.0


class Mine(randjax.Matyas):
    pass


def test_every_built_in_method_has_a_key_of_its_own():
    methods = [randjax.make(name) for name in randjax.available() if "/" not in name]
    digests = [digest(method) for method in methods if isinstance(method, randjax.Algorithm)]
    assert all(digests) and len(set(digests)) == len(digests)


@pytest.mark.parametrize(
    "method",
    [
        Mine(),
        randjax.restart(Mine()),
        randjax.SPSA(optimizer=optax.adam(0.1)),
        *(
            randjax.Matyas(step_size=given)
            for given in (
                schedule,
                lambda trials: 1.0,
                jax.jit(schedule),
                functools.cache(schedule),
                functools.partial(schedule),
                functools.wraps(jnp.sort)(lambda trials: 1.0),
                jax.tree_util.Partial(schedule),
                types.MethodType(schedule, 1),
                optax.cosine_decay_schedule(1.0, 10),
            )
        ),
    ],
)
def test_the_users_code_has_no_key(method):
    assert digest(method) is None


def test_the_users_objects_may_pass_through_x0_and_nowhere_else():
    layout, _ = Layout.of({"x": 1.0, "kind": randjax.Choice([schedule, Mine])})
    assert digest(layout) is not None
    assert digest((layout, randjax.Matyas(step_size=schedule))) is None


def test_options_and_settings_change_the_key(monkeypatch):
    digests = {digest(1), digest(1.0), digest(True), digest([1])}
    with jax.default_matmul_precision("highest"):
        digests.add(digest(1))
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true")
    assert len({*digests, digest(1)}) == 6


@pytest.fixture
def plugin(tmp_path, monkeypatch):
    """Writes a plugin's files, and gives its method's key as a process that starts now would."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("randjax.cache.keys.is_plugin", "walk".__eq__)
    (tmp_path / "walk").mkdir()
    (tmp_path / "walk/__init__.py").write_text("import randjax\nclass Walk(randjax.Matyas): pass")

    def after(path, text, restart=True):
        time.sleep(0.02)  # File times are coarser than the clock.
        (tmp_path / path).write_text(text)
        importlib.invalidate_caches()
        if restart:
            monkeypatch.setattr(randjax, "_IMPORTED_AT", time.time())
        return digest(importlib.import_module("walk").Walk())

    yield after
    del sys.modules["walk"]
    sources.is_library.cache_clear()


def test_any_file_of_a_plugin_decides_its_key(plugin):
    first = plugin("walk/lazy.py", "STEP = 1")
    edits = plugin("walk/lazy.py", "STEP = 2"), plugin("walk/lazy.py", "STEP = 1")
    assert None is not first == edits[1] != edits[0]
    assert plugin("walk/table.json", "[1]") not in (None, first)
    assert plugin("walk/lazy.py", "STEP = 3", restart=False) is None


@pytest.mark.parametrize("line", ["import os, sched", "from sched import rate"])
def test_a_plugin_that_imports_a_local_module_has_no_key(plugin, monkeypatch, line):
    monkeypatch.delitem(sys.modules, "sched", raising=False)
    assert plugin("sched.py", "rate = 1") is not None
    assert plugin("walk/lazy.py", f"def late():\n    {line}") is None
