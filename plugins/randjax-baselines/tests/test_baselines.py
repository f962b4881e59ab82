import gc
import threading

import cma
import numpy as np
import pytest
from pandas.testing import assert_frame_equal
from randjax_baselines.shared import restart

import randjax
from randjax import registry

NAMES = [
    "pycma",
    "pycma/lq",
    "scipy/cobyqa",
    "scipy/nelder_mead",
    "scipy/differential_evolution",
    "nevergrad/ngopt",
]


def bowl(units=(1.0, 1.0), hole=np.inf, **options):
    """A bowl with its minimum at (1, …) in `units`, and NaN beyond `hole`."""
    units = np.array(units)

    def value(x):
        return np.nan if x[0] > hole else np.sum((x / units - 1) ** 2)

    defaults = {"x0": -2 * units, "bounds": (-5 * units, 5 * units), "scale": 2 * units}
    return randjax.Problem(randjax.BlackBox(value), minimum=0, **defaults | options)


def test_these_are_the_registered_names():
    assert set(NAMES) <= set(randjax.available("solver"))


@pytest.mark.parametrize("name", NAMES)
def test_each_solves_awkward_bowls_with_its_whole_budget(name):
    problems = {
        "open": bowl(bounds=None),
        "half open": bowl(bounds=(-2, None)),
        "uneven": bowl(units=(1e-4, 1e4)),
        "line": bowl(units=[1.0]),
        "holed": bowl(hole=1.5),
    }
    final = randjax.compare(name, problems, seeds=1, budget=200, history=2).final
    assert final.spent.tolist() == [200] * 5
    assert (final.regret < 0.01 * 18).all(), final


@pytest.mark.parametrize("name", NAMES)
def test_a_noisy_run_repeats_and_leaves_numpys_generator_alone(name):
    compare = randjax.compare  # Importing JAX draws from NumPy's generator.

    def run(outside_seed):
        np.random.seed(outside_seed)
        results = compare(name, bowl(), seeds=2, budget=60, history=4, noise="gaussian:0.1")
        assert np.random.random() == np.random.RandomState(outside_seed).random()
        return results.frame

    first = run(1)
    assert_frame_equal(first, run(2))
    assert first.query("evaluations == 60").regret.nunique() == 2
    assert first.query("evaluations == 60").regret.max() < 18 / 2


@pytest.mark.parametrize("name", ["pycma", "pycma/lq"])
def test_pycma_makes_the_calls_of_its_own_front_end(name):
    ours, theirs = [], []

    def logged(calls):
        return lambda x: calls.append(np.array(x)) or cma.ff.rosen(x)

    class Enough(Exception):
        pass

    def limited(x):
        if len(ours) == 100:
            raise Enough
        return logged(ours)(x)

    wide = np.full(3, np.inf)
    options = {"bounds": (-wide, wide), "scale": np.ones(3), "noisy": False}
    solver = registry.lookup("solver", name)
    with pytest.raises(Enough):
        solver.solve(
            limited,
            np.zeros(3),
            **options,
            **solver.options,
            rng=np.random.default_rng(0),
            report=lambda **_: None,
        )
    np.random.seed(np.random.default_rng(0).integers(2**32))
    front_end = cma.fmin_lq_surr2 if name == "pycma/lq" else cma.fmin2
    front_end(logged(theirs), np.zeros(3), 1.0, {"seed": np.nan, "verbose": -9, "maxfevals": 300})
    np.testing.assert_allclose(ours, theirs[:100])


def test_pycma_restarts_and_keeps_its_answer_under_noise():
    options = {"seeds": 1, "budget": 1500, "record": ["step_size", "restarts"]}
    frame = randjax.compare("pycma", bowl(), noise="multiplicative:0.01", **options).frame
    assert frame.restarts.iloc[-1] >= 1
    assert frame.step_size.max() > 1 > 1e-3 > frame.step_size.min()
    assert frame.regret.iloc[-4:].max() < 1e-6


def test_nevergrad_leaves_no_thread_to_keep_python_from_exiting():
    before = set(threading.enumerate())
    gc.disable()
    try:
        randjax.compare("nevergrad/ngopt:optimizer=Powell", bowl(), seeds=1, budget=5)
        for thread in set(threading.enumerate()) - before:
            thread.join(10)
            assert not thread.is_alive()
    finally:
        gc.enable()


def test_a_breakdown_restarts_from_the_lowest_point_and_a_bad_setting_does_not():
    def fragile(fn, x0, bounds, rng, report, step=1.0):
        def run(fn, start):
            fn(start + float(step))
            raise np.linalg.LinAlgError

        restart(run, fn, x0, bounds, rng, report)

    solver, options = randjax.Solver(fragile), {"seeds": 1, "budget": 3, "record": "restarts"}
    frame = randjax.compare(solver, bowl(bounds=None), **options).frame
    assert frame.regret.tolist() == [8, 2, 0]
    with pytest.raises(RuntimeError, match="could not convert"):
        randjax.compare(solver.replace(step="far"), bowl(), **options)
