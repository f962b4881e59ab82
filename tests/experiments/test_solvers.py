"""Loops that `compare` does not own."""

import concurrent.futures
import contextlib

import jax
import numpy as np
import pytest
from pandas.testing import assert_frame_equal
from scipy import optimize

import randjax
from randjax import Solver
from randjax.registry import names

pytestmark = pytest.mark.usefixtures("no_plot")


@pytest.fixture
def line():
    """f(x) = x[0] on [-100, 1], beside a pinned coordinate, with a list of its calls."""
    calls = []

    def observe(x):
        calls.append(x)
        return x[0]

    options = {"x0": [0.0, 2.0], "bounds": ([-100, 2], [1, 2]), "noise_free": lambda x: x[0]}
    return randjax.Problem(randjax.BlackBox(observe), **options), calls


def random_walk(fn, x0, *, scale, rng, step=0.5):
    """Keeps the better of two points."""
    best, lowest = x0, fn(x0)
    while True:
        x = best + step * scale * rng.normal(size=len(x0))
        if (value := fn(x)) < lowest:
            best, lowest = x, value


def test_the_budget_and_bounds_hold_even_if_the_loop_guards_its_calls(small, line):
    def greedy(fn, x0):
        for step in range(1000):
            with contextlib.suppress(Exception):
                fn(x0 - 3 * step)

    results = small(Solver(greedy), line[0], seeds=1, noise=None)
    assert np.array(line[1]).tolist() == [[max(-3 * k, -100), 2] for k in range(60)]
    expected = np.maximum(-3 * (results.frame.evaluations - 1), -100)
    assert results.frame.value.tolist() == expected.tolist()
    assert results.final[["spent", "status"]].to_numpy().tolist() == [[60, "budget spent"]]


def test_reports_count_from_when_they_are_made_and_the_return_value_is_the_answer(small, line):
    def pairs(fn, x0, report):
        for done in range(2, 21, 2):
            fn(x0 - 50), fn(x0 - 60)
            report(x0 - done, width=[3 * done, 3 * done])
        return optimize.OptimizeResult(x=x0 - 33)

    frame = small(Solver(pairs), line[0], seeds=1, noise=None, record="width").frame
    assert frame.evaluations.tolist() == [1, 2, 4, 7, 12, 21, 35, 60]
    assert frame.value.tolist() == [-50, -2, -4, -6, -12, -33, -33, -33]
    np.testing.assert_array_equal(frame.width, [np.nan, 6, 12, 18, 36, 60, 60, 60])
    assert (frame.spent[0], frame.status[0]) == (20, "converged")


def test_a_solver_meets_the_instances_of_the_other_methods_and_fresh_noise(small):
    seen = []

    def stay(fn, x0, noisy, budget, box):
        seen.append(([fn(x0) for _ in range(budget)], noisy, box[1].tolist()))

    frame = small(["matyas", Solver(stay)], "sphere").frame.query("evaluations == 1")
    ours, theirs = frame.regret.to_numpy().reshape(2, -1)
    np.testing.assert_allclose(theirs, ours, rtol=1e-5)
    errors = np.array([values for values, _, _ in seen]) - theirs[:, None]
    assert errors.std() == pytest.approx(0.1, rel=0.1)
    assert abs(errors.mean()) < 0.015
    assert abs(np.corrcoef(errors)[np.triu_indices(12, 1)]).max() < 0.5
    assert seen[0][1:] == (True, [5, 5])


def test_a_named_solver_sweeps_resumes_and_repeats_on_threads(small, tmp_path, monkeypatch):
    monkeypatch.setitem(names.registered, "solver", {})
    randjax.register("walk", Solver(random_walk))
    small("walk:step=0.1,1", "sphere", seeds=2, out=tmp_path)
    resumed = small("walk:step=0.1,1", "sphere", seeds=4, out=tmp_path)
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        assert_frame_equal(
            small("Walk:step=0.1,1", "sphere", seeds=4, executor=pool).frame, resumed.frame
        )
    assert resumed.options.step.tolist() == [0.1, 1]
    assert resumed.final.regret.nunique() == 8
    with pytest.raises(ValueError, match=r"had step 1, not 2"):
        small({"walk:step=1": "walk:step=2"}, "sphere", out=tmp_path)
    with pytest.raises(ValueError, match="outside solver"):
        small("restart(walk)", "sphere")


def test_a_new_revision_of_a_solver_is_kept_apart(small, tmp_path):
    small(Solver(random_walk, revision="1.0"), "sphere", seeds=1, out=tmp_path)
    with pytest.warns(RuntimeWarning, match=r"label 'random_walk@1\.0'"):
        small(Solver(random_walk, revision="1.1"), "sphere", seeds=2, out=tmp_path)


def test_an_objectives_error_is_never_lost_and_nan_is_infinite(small):
    def swallowing(fn, x0):
        while True:
            with contextlib.suppress(Exception):
                assert fn(x0) == np.inf

    def broken(x):
        raise KeyError("the rig is off")

    rigs = {"broken": randjax.BlackBox(broken), "nan": randjax.BlackBox(lambda x: np.nan)}
    with pytest.warns(RuntimeWarning, match="the rig is off"):
        results = small(Solver(swallowing), rigs, seeds=1, noise=None)
    assert results.final.status.tolist() == ["error", "no finite value"]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: random_walk, "Wrap a loop"),
        (lambda: Solver(lambda fn: 0), "the objective and the start first"),
        (lambda: Solver(lambda fn, x0, seed: 0), "needs seed.*rng"),
        (lambda: Solver(random_walk, steps=1), "Did you mean 'step'"),
        (
            lambda: Solver(lambda fn, x0: fn(np.zeros((4, 2)))),
            r"fn takes one point, of shape \(2,\)",
        ),
        (lambda: Solver(lambda fn, x0: fn(x0)), "must report and return one point"),
    ],
)
def test_mistakes_name_the_fix(small, make, message):
    with pytest.raises((TypeError, RuntimeError), match=message):
        small(make(), "sphere", seeds=1)


@pytest.mark.parametrize("on_host", [False, True])
def test_replications_are_common_to_all_points_and_cost_budget(small, on_host):
    def simulate(x, rng):
        return x[0] + rng.normal()

    def traced(x, key):
        return x[0] + jax.random.normal(key)

    def errors(replications, noise):
        seen, told = [], []

        def walk(fn, x0, budget, noisy):
            told.append((budget, noisy))
            seen.append([fn(x0 + step) - step for step in range(budget)])

        problem = randjax.Problem(randjax.BlackBox(simulate) if on_host else traced, x0=[0.0, 0.0])
        solver = Solver(walk).replace(replications=replications)
        results = small(solver, problem, seeds=40, budget=16, history=1, repeats=1, noise=noise)
        assert set(results.final.spent) == {16}
        return np.array(seen), told[0]

    seen, told = errors(4, None)
    assert told == (4, False)
    assert np.ptp(seen, axis=1).max() < 1e-5
    assert seen[:, 0].std() == pytest.approx(4**-0.5, rel=0.3)
    seen, told = errors(4, "gaussian:0.1")
    assert told == (4, True)
    assert seen.var(axis=1, ddof=1).mean() == pytest.approx(0.1**2 / 4, rel=0.3)
    seen, told = errors(None, None)
    assert told == (16, True)
    assert seen.var(axis=1, ddof=1).mean() == pytest.approx(1, rel=0.2)


def test_the_lowest_point_seen_can_be_scored_beside_the_answer(small, line):
    def modest(fn, x0):
        fn(x0 - 5), fn(x0 - 7), fn(x0 - 6)
        return x0 - 1

    final = small(Solver(modest), line[0], seeds=1, noise=None, record="value_at_lowest").final
    assert (final.value[0], final.value_at_lowest[0]) == (-1, -7)
