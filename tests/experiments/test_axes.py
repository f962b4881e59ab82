"""Noise as an axis of the grid, suites, recorded quantities and times."""

import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import randjax
from randjax import plots, problems
from randjax.experiments.grid.methods import read_methods
from randjax.experiments.grid.noises import read_noises
from randjax.experiments.grid.quantities import find, quantities, read_record
from randjax.experiments.grid.subjects import read_problems

pytestmark = pytest.mark.usefixtures("no_plot")


def test_each_noise_gives_the_runs_that_it_gives_alone(small, tmp_path):
    results = small("matyas", "sphere", noise=["gaussian:0.1", "gaussian:30"], out=tmp_path)
    assert_frame_equal(randjax.load(tmp_path).frame, results.frame)
    for noise, rows in results.frame.groupby("noise", observed=True):
        alone = small("matyas", "sphere", noise=noise).frame
        np.testing.assert_array_equal(rows.regret, alone.regret)
    quiet, loud = results.summary()["median"]
    assert quiet < loud / 3
    assert [ax.texts[0].get_text().split(" · ")[0] for ax in results.plot().axes] == [
        "noise gaussian:0.1",
        "noise gaussian:30",
    ]
    with pytest.raises(ValueError, match="Give noise, one of"):
        plots.convergence(results)


def test_noise_labels():
    given = [None, "Gaussian: 1e-1", problems.Outliers(size=2), {"loud": "uniform:9"}]
    assert list(read_noises(given, {})) == ["none", "gaussian:1e-1", "outliers:0.05,size=2", "loud"]
    with pytest.raises(ValueError, match=r"noise has gaussian:0\.1 twice"):
        read_noises(["gaussian:0.1", "gaussian:sigma=.1"], {})


def test_each_noise_has_its_own_folder_for_logs(small, tmp_path):
    folders = []

    class Logging(randjax.Problem):
        black_box = True

        def build(self, key, dim, run):
            folders.append(run.folder)
            return problems.Instance(randjax.BlackBox(np.sum), np.ones(dim))

    small(
        randjax.Solver(lambda fn, x0: x0 * fn(x0)),
        Logging(),
        seeds=1,
        out=tmp_path,
        noise=["none", "bias:1", "bias:-1"],
    )
    assert folders[0] == tmp_path
    assert len(set(folders)) == 3


def test_dims_are_refused_for_a_suite_whose_problems_have_their_own(small):
    suite = problems.Suite([randjax.Problem(jnp.sum, name=f"d{d}", dim=d) for d in (2, 3)])
    with pytest.raises(ValueError, match="give no dims"):
        small("matyas", suite, dims=2)


def test_a_suite_stands_for_its_problems():
    assert list(read_problems(["classic", "Sphere"])) == list(problems.suite.classic.problems)
    own = problems.Suite(["ackley", randjax.Problem(jnp.sum, name="total")])
    assert list(read_problems({"mine": own})) == ["mine/ackley", "mine/total"]
    with pytest.raises(ValueError, match="Did you mean 'classic'"):
        read_problems("clasic")


class Walk(NamedTuple):
    x: jax.Array
    steps: jax.Array

    @property
    def sides(self):
        return 1e-25 * jnp.array([1.0, 7.0]) * self.steps


class Walker(randjax.Algorithm):
    """Takes one step to the right for each three evaluations."""

    def start(self, key, task):
        return {"walk": Walk(task.x0, 0)}

    def propose(self, key, state, task):
        return jnp.tile(state["walk"].x, (3, 1))

    def update(self, state, batch, values, task):
        return {"walk": Walk(state["walk"].x + jnp.array([1, 0]), state["walk"].steps + 1)}

    def estimate(self, state, task):
        return state["walk"].x, -state["walk"].x[0]


@pytest.mark.parametrize("wrap", [lambda fn: fn, randjax.BlackBox], ids=["compiled", "black box"])
def test_a_quantity_is_recorded_at_the_step_that_is_scored(small, tmp_path, wrap):
    problem = randjax.Problem(wrap(lambda x: -x[0]), x0=np.zeros(2))
    options = {"seeds": 2, "budget": 61, "noise": None, "out": tmp_path}
    frame = small(Walker(), problem, record=["steps", "sides"], **options).frame
    assert frame.steps.tolist() == (-frame.value).tolist() == (frame.evaluations // 3).tolist()
    np.testing.assert_allclose(frame.sides, 5e-25 * frame.steps, rtol=1e-5)
    stored = randjax.load(tmp_path)
    assert_frame_equal(stored.frame, frame)
    (line,) = plots.recorded(stored, "steps").lines
    assert line.get_ydata().tolist() == frame.steps[:8].tolist()


def test_recording_changes_no_run_and_is_missing_where_a_method_lacks_it(small, tmp_path):
    plain = small("matyas", "sphere", out=tmp_path).frame
    idle = randjax.Solver(lambda fn, x0: x0 + 0 * fn(x0))
    results = small(["matyas", idle], "sphere", record="successes")
    ours, theirs = (rows for _, rows in results.frame.groupby("method", observed=True))
    np.testing.assert_allclose(ours.regret, plain.regret, rtol=1e-3)
    assert (ours.groupby("seed").successes.diff().dropna() >= 0).all()
    assert ours.successes.max() > 3
    assert theirs.successes.isna().all()
    with pytest.warns(RuntimeWarning, match="made without recording successes"):
        grown = small("matyas", "sphere", seeds=13, record="successes", out=tmp_path)
    assert grown.final.successes.notna().tolist() == [False] * 12 + [True]
    with pytest.warns(RuntimeWarning, match="no method has a quantity 'radius'"):
        small(idle, "sphere", seeds=1, record="radius")


@pytest.mark.parametrize(
    ("record", "message"),
    [("stepsize", "Did you mean 'step_size'"), ("value", "'state.value'"), (3, "must list names")],
)
def test_a_wrong_quantity_is_refused_before_any_run(small, record, message):
    with pytest.raises((TypeError, ValueError), match=message):
        small("matyas", "sphere", record=record)


def test_the_shallowest_quantity_wins_and_a_tie_is_refused():
    paths = quantities({"size": 1.0, "stages": [{"size": 2.0, "rate": 3}, {"rate": 4}]})
    assert paths[find(paths, "size")] == 1
    assert paths[find(paths, "stages.1.rate")] == 4
    with pytest.raises(ValueError, match=r"state\.stages\.0\.rate or state\.stages\.1\.rate"):
        find(paths, "rate")


def test_compiling_and_running_are_timed_apart(small, tmp_path):
    def slow_to_trace(x):
        time.sleep(0.2)
        return jnp.sum(x**2)

    def slow_to_run(fn, x0):
        fn(x0)
        time.sleep(0.1)

    results = small([Walker(), randjax.Solver(slow_to_run)], slow_to_trace, seeds=3, out=tmp_path)
    compiled, host = results.timings.itertuples()
    assert min(compiled.compile_seconds, host.compile_seconds) >= 0.2
    assert compiled.run_seconds > 0
    assert host.run_seconds >= 0.3
    assert (compiled.evaluations, host.evaluations) == (180, 3)
    assert_frame_equal(randjax.load(tmp_path).timings, results.timings)


@pytest.mark.parametrize("method", ["auto", "cma_es", "adaptive_matyas", "restart(cma_es)"])
def test_the_usual_methods_have_one_step_size(method):
    assert read_record("step_size", read_methods(method), 2) == ("step_size",)


def test_the_recorded_step_is_the_one_in_use(small):
    frame = small("adaptive_matyas:step_size=2", "sphere", record=["step_size", "zoom"]).frame
    assert frame.zoom.min() < 0.5
    np.testing.assert_allclose(frame.step_size, 2 * frame.zoom, rtol=1e-5)


def test_a_property_that_the_options_leave_undefined_does_not_hide_the_others(small):
    frame = small("spsa:a=0.01", "sphere", seeds=1, record="a").frame
    np.testing.assert_allclose(frame.a, 0.01, rtol=1e-5)
