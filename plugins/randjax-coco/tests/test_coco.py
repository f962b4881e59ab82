import os
import pickle
import subprocess
import sys

import cocoex
import jax
import numpy as np
import pytest
import randjax_coco

import randjax
from randjax import registry

KEY = jax.random.key(0)

# cocopp fetches the index of its online archive on import, and carries on if it cannot.
LOAD_WITH_COCOPP = """
import sys, urllib.request

def offline(*args, **kwargs):
    raise OSError("tests use no network")

def no_sockets(event, args):
    if event in ("socket.connect", "socket.getaddrinfo"):
        offline()

urllib.request.urlretrieve = urllib.request.urlopen = offline
sys.addaudithook(no_sockets)
import cocopp

for folder in sys.argv[1:]:
    for data in sorted(cocopp.load(folder), key=lambda data: data.funcId):
        runs = sorted(zip(data.instancenumbers, data.readmaxevals, data.readfinalFminusFtarget))
        for instance, evaluations, regret in runs:
            print("RUN", data.algId, data.funcId, data.dim, instance, int(evaluations), regret)
"""


def read_with_cocopp(tmp_path, *folders):
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache"), "MPLBACKEND": "Agg"}
    command = [sys.executable, "-c", LOAD_WITH_COCOPP, *map(str, folders)]
    done = subprocess.run(command, capture_output=True, text=True, env=environment, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    return [line.split()[1:] for line in done.stdout.splitlines() if line.startswith("RUN")]


def logged_rows(folder):
    """Evaluation number and best noise-free regret, for each row that COCO wrote."""
    (file,) = folder.rglob("*.tdat")
    return np.loadtxt(file, comments="%", usecols=(0, 2), ndmin=2)


def test_all_suites_are_registered():
    names = [name for name in randjax.available("problem") if name.startswith("coco/")]
    assert len(names) == 24 + 30 + 24 + 54
    for name in names:
        problem = pickle.loads(pickle.dumps(registry.lookup("problem", name)))
        dims = (5, 10, 20, 40, 80, 160) if "mixint" in name else (2, 3, 5, 10, 20, 40)
        assert (problem.name, problem.dims) == (name, dims)


@pytest.mark.parametrize("name", randjax_coco.problem.PROBLEMS)
def test_scores_match_the_regret_in_cocos_own_log(name, tmp_path):
    problem = getattr(randjax_coco, name)
    with problem.instance(KEY, 5, seed=2, method="m", folder=tmp_path) as instance:
        instance.objective().fn(instance.x0)
        regret = instance.regret(instance.x0)
        assert instance.exact
        assert instance.regret(instance.minimizer) == pytest.approx(0, abs=1e-7)
        assert np.isnan(instance.value(np.full(5, np.nan)))
    (folder,) = (tmp_path / "coco" / problem.suite / "m").iterdir()
    assert folder.name.endswith(f"f{problem.number:03}_i03_d05")
    # One row: scoring was neither logged nor counted.
    np.testing.assert_allclose(np.unique(logged_rows(folder), axis=0), [[1, regret]], rtol=1e-6)


def test_values_are_cocos():
    reference = cocoex.Suite("bbob", "", "").get_problem_by_function_dimension_instance(15, 3, 4)
    with randjax_coco.f15.instance(KEY, 3, seed=3) as instance:
        assert instance.objective().fn(instance.x0) == reference(instance.x0)


def test_noise_follows_the_key_and_is_declared():
    def observe(key):
        with randjax_coco.f107.instance(key, 2) as instance:
            values = np.array([instance.objective().fn(np.ones(2)) for _ in range(400)])
            return np.log((values - instance.minimum) / instance.regret(np.ones(2)))

    noise = observe(KEY)
    assert np.std(noise) == pytest.approx(1, abs=0.12)  # f·exp(N(0, 1))
    np.testing.assert_array_equal(noise, observe(KEY))
    assert abs(np.corrcoef(noise, observe(jax.random.key(1)))[0, 1]) < 0.2

    with randjax_coco.f107.instance(KEY, 2) as instance:
        result = randjax.minimize(**instance.arguments(), key=KEY, budget=200, method="matyas")
    assert result.value_error > 0


def test_a_repeated_run_replaces_its_log_and_an_unused_instance_leaves_none(tmp_path):
    for calls in (5, 3, 0):
        with randjax_coco.f1.instance(KEY, 2, method="m", folder=tmp_path) as instance:
            for _ in range(calls):
                instance.objective().fn(instance.x0)
    assert logged_rows(tmp_path)[-1, 0] == 3


def test_awkward_labels_and_folders_keep_their_own_logs(tmp_path):
    labels = ["a/b", "a-b", "A/b", "../..", 'x" result_folder: y', "метод", "spsa:a=0.1", "z" * 400]
    out = tmp_path / 'résultats "1"'
    opened = [randjax_coco.f1.instance(KEY, 2, method=label, folder=out) for label in labels]
    for instance in opened:
        instance.objective().fn(instance.x0)
    for instance in opened:
        instance.close()
    assert len(list(out.glob("coco/bbob/*/*/*.info"))) == len(labels)
    assert list(tmp_path.iterdir()) == [out]


def test_bad_input_is_an_error_not_a_crash():
    with pytest.raises(ValueError, match="choose from: 2, 3, 5, 10, 20, 40"):
        randjax_coco.f1.instance(KEY, 4)
    with pytest.raises(ValueError, match="seed must be"):
        randjax_coco.f1.instance(KEY, 2, seed=-1)
    with randjax_coco.f1.instance(KEY, 2, seed=99_999) as instance:
        assert instance.objective().fn(instance.x0) == instance.value(instance.x0)
    instance.close()
    with pytest.raises(ValueError, match="closed"):
        instance.objective().fn(instance.x0)


def test_the_command_line_runs_all_three_plugins_and_cocopp_reads_the_log(tmp_path):
    pytest.importorskip("randjax_solis_wets")
    pytest.importorskip("randjax_evosax")
    methods = ["spsa", "solis_wets", "evosax/snes"]
    problems = ["sphere", "evosax/sphere", "coco/bbob/f1", "coco/bbob-noisy/f101"]
    out = tmp_path / "out"
    options = f"--problems {','.join(problems)} --dims 2 --seeds 3 --budget 300".split()
    done = subprocess.run(
        [sys.executable, "-m", "randjax", "compare", *methods, *options, "--out", str(out)],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr

    frame = randjax.load(out).frame
    final = frame[frame.evaluations == frame.evaluations.max()]
    medians = final.groupby(["method", "problem"], observed=True).regret.median()
    assert set(medians.index) == {(method, problem) for method in methods for problem in problems}
    assert (medians < 0.05).all(), medians

    names = ["spsa", "solis_wets", "evosax-snes"]
    for suite, function in (("bbob", "1"), ("bbob-noisy", "101")):
        runs = read_with_cocopp(tmp_path, *(out / "coco" / suite / name for name in names))
        expected = [[name, function, "2", i, "300"] for name in names for i in "123"]
        assert [run[:5] for run in runs] == expected
        assert np.median([float(run[5]) for run in runs]) < 0.05


@pytest.mark.parametrize(
    ("suite", "count"),
    [("bbob", 24), ("bbob-noisy", 30), ("bbob-mixint", 24), ("bbob-constrained", 54)],
)
def test_a_suite_holds_all_its_functions(suite, count):
    names = registry.lookup("suite", registry.respell("suite", suite)).problems
    assert len(set(names)) == count
    assert set(names) == {n for n in randjax.available("problem") if f"coco/{suite}/" in n}


@pytest.mark.parametrize("name", ["mixint_f1", "mixint_f21", "constrained_f2", "constrained_f46"])
def test_a_restricted_run_scores_as_in_cocos_own_log(name, tmp_path):
    key = jax.random.key(0)
    with getattr(randjax_coco, name).instance(key, 5, seed=2, folder=tmp_path) as instance:
        settings = {"key": key, "budget": 60, "method": "random_search"}
        result = randjax.minimize(**instance.arguments(), **settings)
        regret = instance.regret(result.x)
    # The log adds any violation of the constraints to the regret.
    (file,) = tmp_path.rglob("*.tdat")
    evaluations, logged = np.loadtxt(file, comments="%", usecols=(0, 2), ndmin=2)[-1]
    assert evaluations == result.evaluations
    assert regret == pytest.approx(logged, rel=1e-6, abs=1e-6)
