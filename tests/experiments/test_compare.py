import concurrent.futures
import multiprocessing

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import randjax
from randjax import problems
from randjax.experiments.grid.methods import read_methods
from randjax.experiments.running import program


def regrets(results, method=None):
    frame = results.frame if method is None else results.frame.query("method == @method")
    return frame["regret"].to_numpy().reshape(frame["seed"].nunique(), -1)


def test_a_row_is_the_documented_run_of_minimize(small):
    frame = small("matyas", "sphere", key=jax.random.key(5)).frame
    instance_key, run_key, _ = jax.random.split(jax.random.fold_in(jax.random.key(5), 7), 3)
    instance = problems.sphere.instance(instance_key, 2)
    arguments = instance.arguments("gaussian:0.1")
    history = randjax.minimize(
        **arguments, key=run_key, budget=60, method="matyas", confirm=0, history=8
    ).history
    distances = np.linalg.norm(history.x - instance.minimizer, axis=1)
    rows = frame[frame.seed == 7]
    assert list(frame)[:7] == [
        *("method", "problem", "dim", "seed", "evaluations", "regret", "distance")
    ]
    np.testing.assert_array_equal(rows.evaluations, history.evaluations)
    np.testing.assert_allclose(rows.distance, distances, rtol=1e-3)
    np.testing.assert_allclose(rows.regret, distances**2, rtol=1e-3)
    assert set(frame.spent) == {60}


def test_a_seed_is_the_same_alone_among_others_and_in_any_grid(small):
    many = small(["random_search", "matyas"], "sphere", seeds=150)
    np.testing.assert_array_equal(
        regrets(small("matyas", "sphere", seeds=[131, 7])), regrets(many, "matyas")[[7, 131]]
    )
    assert len(np.unique(regrets(many, "matyas")[:, -1])) == 150
    other = small("matyas", "sphere", seeds=150, key=jax.random.PRNGKey(1))
    assert not (regrets(other) == regrets(many, "matyas")).any()


def test_a_memory_limit_narrows_the_blocks_and_keeps_the_runs(small, monkeypatch):
    whole = small("matyas", "sphere", seeds=64)
    sizes, run = [], program.Program._run

    def watched(self, block, numbers):
        sizes.append((len(block.seeds), self._block_bytes()))
        return run(self, block, numbers)

    monkeypatch.setattr(program.Program, "_run", watched)
    narrow = small("matyas", "sphere", seeds=64, memory="20kB")
    assert len(sizes) > 1
    assert all(size <= 20_000 for _, size in sizes)
    np.testing.assert_allclose(regrets(narrow), regrets(whole), rtol=1e-3)


def test_a_sweep_traces_once_and_new_values_do_not_compile_again(small, compilations):
    traces = []

    def bowl(x):
        traces.append(x)
        return jnp.sum(x**2)

    problem = randjax.Problem(bowl, bounds=(-5, 5), minimum=0)
    alone = small("matyas:step_size=0.3,threshold=0.1", problem)
    per_program = len(traces)
    sweep = small("matyas:step_size=0.1,0.3,1,threshold=[0,0.1]", problem)
    assert per_program < len(traces) <= 2 * per_program
    compilations.clear()
    small("matyas:step_size=2,3,4,threshold=1,2", problem, noise="gaussian:3", seeds=11)
    assert not [seen for seen in compilations if "program" in seen["fun_name"]]
    label = "matyas:step_size=0.3,threshold=0.1"
    np.testing.assert_allclose(regrets(sweep, label), regrets(alone), rtol=1e-3)
    assert sweep.summary()["median"].nunique() == 6
    assert sweep.options.loc[label, ["step_size", "threshold"]].tolist() == [0.3, 0.1]


def test_methods_meet_the_same_starts(small):
    results = small(["matyas", "matyas:step_size=0.3"], "sphere")
    first, second = (regrets(results, label) for label in results.options.index)
    np.testing.assert_allclose(first[:, 0], second[:, 0], rtol=1e-6)
    assert not np.allclose(first[:, -1], second[:, -1])


def test_an_unknown_optimum_is_measured_afresh_on_a_pytree(small, x64):
    def flat(x, key):
        return 0 * x["a"].sum() + 0 * x["b"] + 3 + jax.random.normal(key)

    problem = randjax.Problem(flat, x0={"a": np.zeros(2), "b": 1.0})
    results = small("matyas", problem, dims=None, noise=None, seeds=64, repeats=100)
    values = results.final["value"]
    # The method's own estimate, the lowest of 60 draws, is near 0.7.
    assert values.mean() == pytest.approx(3, abs=0.05)
    assert values.std() == pytest.approx(0.1, rel=0.3)
    assert values.dtype == np.float64
    assert results.final[["regret", "distance"]].isna().all(axis=None)
    assert results.summary().iloc[0][["dim", "measure"]].tolist() == [3, "value"]


class Logged(randjax.Problem):
    black_box = True

    def __init__(self):
        super().__init__(name="logged", dim=2)
        self.log = []

    def build(self, key, dim, run):
        calls = []

        def observe(x):
            calls.append(x)
            if run.seed == 1:
                raise OSError("the rig is off")
            return np.sum(x**2)

        return problems.Instance(
            randjax.BlackBox(observe),
            np.ones(dim),
            minimum=0.0,
            noise_free=lambda x: np.sum(x**2),
            close=lambda: self.log.append((run.method, run.seed, run.folder, len(calls))),
        )


def test_black_boxes_know_their_run_and_are_closed_even_if_they_raise(small, tmp_path, no_plot):
    problem = Logged()
    with pytest.warns(RuntimeWarning, match=r"1 of 3 runs of a/b on logged.*rig is off.*line \d+"):
        results = small({"a/b": "matyas"}, problem, seeds=3, out=tmp_path)
    assert problem.log == [("a/b", s, tmp_path, n) for s, n in enumerate([60, 1, 60])]
    assert results.final.status.tolist() == ["budget spent", "error", "budget spent"]
    assert results.final.error.notna().tolist() == [False, True, False]
    assert results.final.regret[0] < 1 < results.frame.regret[0] == 2
    assert_frame_equal(randjax.load(tmp_path).final, results.final)


def test_a_failing_cell_is_reported_and_the_others_finish(small):
    def untraceable(x):
        return float(x[0])

    with pytest.warns(RuntimeWarning, match="12 of 12 runs of matyas on untraceable.*BlackBox"):
        results = small("matyas", [untraceable, "sphere"])
    assert results.summary().failed.tolist() == [12, 0]
    assert results.summary()["median"][0] == np.inf
    with pytest.raises(RuntimeError, match=r"No run finished.*BlackBox"):
        small("matyas", untraceable)


def test_runs_that_never_see_a_finite_value_are_counted(small):
    def start(key, dim):
        return 10 * jnp.sign(jax.random.normal(key, (dim,)))

    problem = randjax.Problem(lambda x: jnp.sqrt(x[0]), x0=start, scale=0.01, minimum=0)
    results = small("matyas", problem)
    lost = results.frame.query("evaluations == 1").regret.isna().sum()
    assert 0 < lost < 12
    assert results.failures[["failed", "reason"]].to_numpy().tolist() == [[lost, "no finite value"]]


@pytest.mark.parametrize(
    ("given_as", "labels"),
    [
        ("matyas:step_size=1e-1, 2", ["matyas:step_size=1e-1", "matyas:step_size=2"]),
        ("adaptive_matyas:on_success=(0.5,0.6)", ["adaptive_matyas:on_success=(0.5,0.6)"]),
        ({"x": "matyas:threshold=1,2,step_size=3"}, ["x:threshold=1", "x:threshold=2"]),
        ([randjax.Matyas(step_size=2), randjax.CMAES()], ["matyas:step_size=2", "cma_es"]),
    ],
)
def test_labels(given_as, labels):
    assert list(read_methods(given_as)) == labels


def test_options_keep_their_types_and_wrappers_name_their_parts():
    (method,) = read_methods("kernel_sa:average=true:kernel=radial,beta=none,alpha=+1").values()
    assert (method.average, method.kernel, method.beta, method.alpha) == (True, "radial", None, 1)
    (label,) = read_methods(randjax.chain("random_search", "matyas"))
    assert label.startswith("chain(random_search, matyas")


@given(st.lists(st.floats(1e-30, 1e30), min_size=1, max_size=5, unique=True))
def test_a_list_of_values_is_read_exactly(values):
    methods = read_methods(f"matyas:step_size={','.join(map(repr, values))}")
    assert [method.step_size for method in methods.values()] == values


def test_a_problem_with_one_dimension_keeps_it_beside_others(small):
    own = randjax.Problem(randjax.BlackBox(lambda x: x.sum()), x0=np.zeros(3), name="own")
    results = small("matyas", [own, "sphere"], seeds=1)
    assert results.summary().dim.tolist() == [3, 2]
    with pytest.raises(ValueError, match="'own' has no dim 2"):
        small("matyas", own)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"methods": "matyaz"}, "Did you mean 'matyas'"),
        ({"methods": "matyas:stepsize=1"}, "Did you mean 'step_size'"),
        ({"methods": "matyas:0.1"}, "write options as"),
        ({"methods": "matyas:step_size=1,-1"}, "step_size must be above 0"),
        ({"methods": "matyas:step_size=(1,2,3)"}, "cannot run at d=2"),
        ({"methods": ["matyas", "matyas"]}, "Two methods have the label"),
        ({"methods": []}, "methods is empty"),
        ({"methods": randjax.Matyas}, "Call it first"),
        ({"methods": {"": "matyas"}}, "one line of text"),
        ({"problems": "spere"}, "Did you mean 'sphere'"),
        ({"problems": "nowhere.py:f"}, "no file nowhere.py"),
        ({"problems": "model.py"}, "model.py:loss"),
        ({"problems": [3]}, "A problem must be"),
        ({"problems": jnp.sum, "dims": None}, "give dims"),
        ({"dims": [2, 0]}, "dims must be at least 1"),
        ({"dims": 10**13}, r"One run at d=.* needs at least [\d.]+ TB"),
        ({"seeds": 0}, "seeds must be at least 1"),
        ({"seeds": [-1, 2]}, "seeds must be numbered"),
        ({"seeds": [0.5]}, "seeds must be a count or a list"),
        ({"seeds": 10**13}, r"need [\d.]+ PB, and there is"),
        ({"budget": 0}, "budget must be at least 1"),
        ({"history": 0}, "history must be at least 1"),
        ({"noise": "gausian"}, "Did you mean 'gaussian'"),
        ({"key": 0}, "key must be one JAX key"),
        ({"memory": "plenty"}, "memory must be a size"),
        ({"executor": 4}, "executor must be"),
    ],
)
def test_mistakes_are_refused_before_anything_is_written(small, tmp_path, changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        small(**{"methods": "matyas", "problems": "sphere"} | changes, out=tmp_path / "new")
    assert not (tmp_path / "new").exists()


def test_a_forking_pool_is_refused_rather_than_left_to_deadlock(small):
    pool = concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    with pool, pytest.raises(ValueError, match="spawn"):
        small("matyas", "sphere", executor=pool)
