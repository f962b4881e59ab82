import functools
import importlib
import subprocess
import sys
import textwrap

import jax
import jax.numpy as jnp
import pytest
from hypothesis import given
from hypothesis import strategies as st

import randjax
from randjax import PluginError, registry
from randjax.registry import entry_points, names

GOOD = '''
import randjax

class Method(randjax.RandomSearch):
    """A fine method.

    More words."""
'''


@pytest.fixture(autouse=True)
def _clean_registry(monkeypatch):
    for kind in names.registered:
        monkeypatch.setitem(names.registered, kind, {})
    yield
    entry_points.find_claims.cache_clear()
    for module in [name for name in sys.modules if name.startswith("plugin_")]:
        del sys.modules[module]


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Lay out the distribution `plugin-NAME` as pip would, with one module."""
    monkeypatch.syspath_prepend(tmp_path)

    def install(name, source=GOOD, entries=None, group="randjax.algorithms"):
        info = tmp_path / f"plugin_{name}-1.2.dist-info"
        info.mkdir()
        (info / "METADATA").write_text(
            f"Metadata-Version: 2.1\nName: plugin-{name}\nVersion: 1.2\n"
        )
        lines = [f"{k} = plugin_{name}:{v}" for k, v in (entries or {name: "Method"}).items()]
        (info / "entry_points.txt").write_text("\n".join([f"[{group}]", *lines]))
        (tmp_path / f"plugin_{name}.py").write_text(textwrap.dedent(source))
        importlib.invalidate_caches()
        return info

    return install


def test_a_plugin_is_listed_without_import_and_found_once_installed(install):
    assert "good" not in randjax.available()
    install("good")
    assert "good" in randjax.available()
    assert "plugin_good" not in sys.modules
    assert randjax.make("good", batch_size=3).batch_size == 3


def test_listing_names_loads_no_jax():
    code = "import sys, randjax; assert 'spsa' in randjax.available(); print('jax' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("import no_such_module", ModuleNotFoundError),
        ("def broken(:", SyntaxError),
        ("raise SystemExit(3)", SystemExit),
        ("Other = 1", AttributeError),
    ],
)
def test_a_broken_plugin_is_named_and_harms_nothing_else(install, source, cause):
    install("bad", source)
    install("good")
    with pytest.raises(PluginError, match=r"'bad' from plugin-bad 1\.2") as caught:
        randjax.make("bad")
    assert isinstance(caught.value.__cause__, cause)
    assert isinstance(randjax.make("good"), randjax.RandomSearch)


@pytest.mark.parametrize("source", ["Method = 7", "class Method: pass", "Method = lambda: 7"])
def test_an_entry_that_is_no_method_is_refused(install, source):
    install("odd", source)
    with pytest.raises(PluginError, match=r"plugin-odd 1\.2.*Algorithm"):
        randjax.make("odd")


def test_a_method_under_the_problem_group_is_refused(install):
    install("odd", group="randjax.problems")
    with pytest.raises(PluginError, match="must be a Problem object"):
        registry.lookup("problem", "odd")


def test_a_damaged_entry_point_file_harms_nothing_else(install):
    (install("damaged") / "entry_points.txt").write_text("[randjax.algorithms]\nno equals sign")
    install("good")
    with pytest.warns(UserWarning, match="plugin-damaged"):
        assert {"good", "spsa"} <= set(randjax.available())


def test_two_claims_to_a_name_are_both_named_and_register_settles_them(install):
    install("one", entries={"twin": "Method"})
    install("two", entries={"twin": "Method", "other": "Method"})
    with pytest.raises(PluginError, match=r"plugin-one 1\.2 and plugin-two 1\.2"):
        randjax.make("twin")
    chosen = type(randjax.make("other"))
    with pytest.raises(ValueError, match="replace=True"):
        randjax.register("twin", chosen)
    randjax.register("twin", chosen, replace=True)
    assert type(randjax.make("twin")) is chosen


def test_a_distribution_twice_on_the_path_is_no_clash(install, tmp_path):
    install("good")
    sys.path.append(str(tmp_path))
    assert isinstance(randjax.make("good"), randjax.RandomSearch)


def test_built_in_names_cannot_be_taken_over(install):
    install("thief", entries={"matyas": "Method"})
    randjax.available()
    assert type(randjax.make("matyas")) is randjax.Matyas
    assert "plugin_thief" not in sys.modules
    with pytest.raises(ValueError, match="built-in method"):
        randjax.register("matyas", randjax.RandomSearch, replace=True)
    with pytest.raises(ValueError, match="built-in problem"):
        randjax.register("sphere", randjax.Problem(jnp.sum))


@pytest.mark.parametrize(
    ("version", "message"), [("2", "Upgrade randjax"), ("'1'", "whole number")]
)
def test_an_unknown_interface_version_is_refused(install, version, message):
    install("new", f"RANDJAX_INTERFACE = {version}\n{GOOD}")
    install("current", f"RANDJAX_INTERFACE = {randjax.INTERFACE_VERSION}\n{GOOD}")
    with pytest.raises(PluginError, match=f"plugin-new.*{message}"):
        randjax.make("new")
    assert isinstance(randjax.make("current"), randjax.RandomSearch)


def test_registered_methods_run_by_name_and_a_cell_can_rerun():
    for size in (2, 5):

        @randjax.register("mine")
        class Mine(randjax.RandomSearch):
            batch_size: int = randjax.option(size)

    assert "mine" in randjax.available()
    result = randjax.minimize(jnp.sum, 0.0, key=jax.random.key(0), budget=11, method="mine")
    assert result.state.steps == 2


def test_instances_functions_and_problems_can_be_registered():
    randjax.register("tuned", randjax.Matyas(step_size=0.5))
    tuned = randjax.make("tuned", threshold=0.25)
    assert (tuned.step_size, tuned.threshold) == (0.5, 0.25)
    randjax.register("wide", functools.partial(randjax.RandomSearch, batch_size=9))
    assert randjax.make("wide").batch_size == 9
    problem = randjax.register("total", randjax.Problem(jnp.sum))
    assert registry.lookup("problem", "total") is problem
    assert "total" not in randjax.available()


@given(st.text(max_size=5), st.sampled_from(" ,:=\n()[]"), st.text(max_size=5))
def test_names_that_the_command_line_would_split_are_refused(head, separator, tail):
    with pytest.raises(ValueError, match="name must be"):
        randjax.register(head + separator + tail, randjax.Matyas)


def test_mistakes_name_the_fix():
    with pytest.raises(ValueError, match="Did you mean 'spsa'"):
        randjax.make("SPAS")
    with pytest.raises(TypeError, match="Did you mean 'step_size'"):
        randjax.make("matyas", stepsize=1)
    with pytest.raises(ValueError, match="Did you mean 'problem'"):
        randjax.available("problems")
    with pytest.raises(TypeError, match="name comes first"):
        randjax.register(randjax.Matyas)
    with pytest.raises(TypeError, match="entry must be"):
        randjax.register("seven", 7)


def test_descriptions_survive_plugins_that_raise_exit_hang_and_print(install, monkeypatch, capfd):
    install("a_chatty", f"import os; print('{{'); os.write(1, b'noise')\n{GOOD}")
    install("b_exits", "import os; os._exit(7)")
    install("c_hangs", "import time; time.sleep(600)", {"c_hangs": "A", "c_hangs_too": "B"})
    install("d_raises", "raise RuntimeError('no\\nlicence')")
    install("e_thief", entries={"matyas": "Method"})
    randjax.register("mine", randjax.HaltonSearch)
    # Real plugins may be slow to import on a busy machine, so leave them out of this race.
    everything = entry_points.metadata.distributions
    ours = [d for d in everything() if d.name == "randjax" or d.name.startswith("plugin-")]
    monkeypatch.setattr(entry_points.metadata, "distributions", lambda: ours)

    rows = {(row.name, row.origin.split()[0]): row for row in registry.describe(timeout=10)}
    assert rows["a_chatty", "plugin-a_chatty"] == registry.Description(
        "a_chatty",
        "plugin-a_chatty 1.2",
        ("randomized", "global_search", "needs_box"),
        "A fine method.",
    )
    assert "with status 7" in rows["b_exits", "plugin-b_exits"].error
    assert "over 10 seconds" in rows["c_hangs", "plugin-c_hangs"].error
    assert "over 10 seconds" in rows["c_hangs_too", "plugin-c_hangs"].error
    assert "RuntimeError: no licence" in rows["d_raises", "plugin-d_raises"].error
    assert "built-in method" in rows["matyas", "plugin-e_thief"].error
    assert rows["matyas", "randjax"].traits == ("randomized", "local")
    assert rows["mine", "register()"].summary.startswith("Halton")
    assert not [name for name in sys.modules if name.startswith("plugin_")]
    assert capfd.readouterr() == ("", "")


PARTS = """
import randjax
from randjax import gradients, problems

class Shift(problems.Noise):
    'Adds a constant.'
    size: float = randjax.number(2.0)

    def observe(self, value, source):
        return value + source.cast(self.size)

class Signs(gradients.SPSA):
    pass

pair = problems.Suite(["sphere", "ackley"], summary="Two of them.")
"""


def test_noise_models_estimators_and_suites_come_from_plugins(install):
    install("noise", PARTS, {"shift": "Shift"}, "randjax.noise")
    install("estimator", PARTS, {"signs": "Signs", "wrong": "Shift"}, "randjax.estimators")
    install("suite", PARTS, {"pair": "pair"}, "randjax.suites")
    assert randjax.problems.parse_noise("shift:3+shift")(1.0) == 6
    assert isinstance(registry.build("estimator", "signs"), randjax.gradients.SPSA)
    assert registry.lookup("suite", "pair").problems == ("sphere", "ackley")
    with pytest.raises(PluginError, match="must be an Estimator, its class"):
        registry.build("estimator", "wrong")


def test_register_knows_each_kind_by_its_type():
    entries = {
        "noise": randjax.problems.Gaussian(sigma=3),
        "estimator": randjax.gradients.Sphere,
        "solver": randjax.Solver(lambda fn, x0: x0),
        "suite": randjax.problems.Suite(["sphere"]),
    }
    for kind, entry in entries.items():
        randjax.register(f"my_{kind}", entry)
        assert [k for k in names.registered if f"my_{kind}" in randjax.available(k)] == [kind]
    assert randjax.problems.parse_noise("my_noise").sigma == 3
    with pytest.raises(ValueError, match="outside solver, which only compare runs"):
        randjax.make("my_solver")
