"""SciPy's rules for a custom method."""

import concurrent.futures
import functools

import jax
import numpy as np
import pytest
from scipy import optimize

import randjax
from randjax.compiler.devices import core_count

pytestmark = pytest.mark.filterwarnings("error::scipy.optimize.OptimizeWarning")
OPTIONS = {"maxfev": 400, "method": "adaptive_matyas"}


def bowl(x, centre=1.0):
    return np.sum((x - centre) ** 2)


def minimize(fun=bowl, x0=(0, 0), options=(), **arguments):
    options = OPTIONS | dict(options)
    return optimize.minimize(fun, x0, method=randjax.scipy_method, options=options, **arguments)


def test_it_finds_the_minimum_within_maxfev():
    calls = []
    result = minimize(lambda x, c: calls.append(x) or bowl(x, c), args=(2,), jac=lambda x: 1 / 0)
    assert isinstance(result, optimize.OptimizeResult) and result.success and result.status == 0
    assert result.nfev == len(calls) == 400 and result.fun == bowl(result.x, 2) < 1e-8


@pytest.mark.parametrize(
    "bounds",
    [
        [(-3, 0), (0, 0.5)],
        ([-3, 0], [0, 0.5]),
        np.array([[-3, 0], [0, 0.5]]),
        [(None, 0), (None, 0.5)],
        optimize.Bounds(-3, [0, 0.5]),
    ],
)
def test_two_pairs_are_never_two_corners(bounds):
    np.testing.assert_allclose(minimize(bounds=bounds).x, [0, 0.5], atol=1e-3)


def test_a_start_outside_the_bounds_is_moved_with_a_warning():
    with pytest.warns(optimize.OptimizeWarning, match="not within"):
        assert minimize(bounds=[(2, 3)] * 2).x.tolist() == [2, 2]


def test_both_styles_of_callback_and_maxiter():
    def halt(intermediate_result):
        assert intermediate_result.fun == bowl(intermediate_result.x)
        if intermediate_result.nit == 5:
            raise StopIteration

    halted = minimize(callback=halt)
    assert (halted.status, halted.success, halted.nfev) == (99, False, 5 * 3)
    seen = []
    limited = minimize(callback=seen.append, options={"maxiter": 7})
    assert limited.nit == len(seen) == 7 and np.array_equal(seen[-1], limited.x)


def test_reaching_maxiter_is_no_success():
    """statsmodels sends 35, and reports `success` as convergence."""
    for options in ({"maxiter": 35}, {"maxiter": 35, "maxfev": 35 * 3}):
        result = minimize(options=options)
        assert (result.nit, result.nfev, result.status, result.success) == (35, 35 * 3, 1, False)
        assert "maxiter" in result.message
    assert minimize(options={"maxiter": 1000}).success


def test_no_iterations_measure_the_start():
    result = minimize(x0=(3, 1), options={"maxiter": 0}, callback=lambda x: 1 / 0)
    assert (result.x.tolist(), result.fun, result.nit, result.nfev) == ([3, 1], 4, 0, 1)
    assert not result.success


@pytest.mark.parametrize("name", ["max_nfev", "maxfun"])
def test_other_names_for_the_budget(name):
    assert minimize(options={"maxfev": None, name: 30}).nfev == 30
    assert minimize(options={name: 500}).nfev == 400


def test_workers_may_be_a_map():
    expected = minimize(args=(2,), options={"maxfev": 30})
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        for workers in (map, pool.map):
            result = minimize(args=(2,), options={"maxfev": 30, "workers": workers})
            assert result.fun == expected.fun and result.nfev == 30
    with pytest.raises(ValueError, match="leave out timeout"):
        minimize(options={"workers": map, "timeout": 1})


def test_minus_one_worker_is_one_for_each_core(monkeypatch):
    counts = []

    def inline(fn, workers):
        counts.append(workers)
        return randjax.BlackBox(fn)

    monkeypatch.setitem(randjax.scipy_method.__globals__, "BlackBox", inline)
    assert minimize(options={"workers": -1}).success and counts == [core_count()]


def test_as_the_local_search_of_a_global_method():
    local = {"method": randjax.scipy_method, "options": OPTIONS | {"maxfev": 100}}
    assert optimize.basinhopping(bowl, [0, 0], niter=1, minimizer_kwargs=local).fun < 1e-3


def test_unknown_keywords_are_ignored():
    with pytest.warns(optimize.OptimizeWarning, match="maxfevs, tol"):
        assert minimize(tol=1e-3, options={"maxfevs": 3, "later": None}).nfev == 400


@pytest.mark.parametrize(
    "constraints",
    [
        {"type": "ineq", "fun": lambda x, most: most - x.sum(), "args": (1,)},
        {"type": "ineq", "fun": lambda x, a, b: a - b * x.sum(), "args": np.array([2.0, 2.0])},
        {"type": "ineq", "fun": lambda x, a: a + 1 - x.sum(), "args": np.zeros(1)},
        ({"type": "eq", "fun": lambda x: x.sum() - 1},),
        optimize.LinearConstraint([1, 1], ub=1),
        [optimize.NonlinearConstraint(lambda x: x @ x, 0, 0.5)],
    ],
    ids=["ineq", "array of args", "one zero as args", "eq", "linear", "nonlinear"],
)
def test_constraints_give_the_answer_of_slsqp(constraints):
    result = minimize(constraints=constraints)
    expected = optimize.minimize(bowl, [0.1, 0], method="SLSQP", constraints=constraints)
    np.testing.assert_allclose(result.x, expected.x, atol=1e-3)
    assert result.success and result.maxcv < 1e-8


def test_nothing_feasible_is_no_success_and_a_bare_function_is_refused():
    result = minimize(bounds=[(0, 1)] * 2, constraints={"type": "ineq", "fun": lambda x: x[0] - 2})
    assert (result.success, result.status, result.nfev) == (False, 4, 0) and result.maxcv >= 1
    with pytest.raises(TypeError, match="which side"):
        minimize(constraints=bowl)


def test_the_function_gets_only_x_and_args():
    assert minimize(lambda x, rng=5, evaluation=2: bowl(x) + rng + evaluation).fun < 7.001


def test_an_infinite_limit_is_none():
    assert minimize(options={"maxfev": np.inf, "maxiter": np.inf}).nfev == 200 * 2


def test_seeds_repeat_and_no_finite_value_is_no_success():
    def run(seed, name="seed"):
        return minimize(options={name: seed, "maxfev": 30}).fun

    assert run(1) == run(1, "rng") == run(jax.random.key(1), "key")
    assert run(1) == run(1) != run(2) and run(np.random.default_rng(0)) != run(None)
    large = [0, 2**32, 2**33, 2**63, 2**128, np.random.SeedSequence(1), [1, 2]]
    assert len({run(seed) for seed in large}) == len(large) and run(2**128) == run(2**128)
    assert minimize(lambda x: np.nan).status == 3


def test_the_call_that_qiskit_makes():
    minimizer = functools.partial(randjax.scipy_method, **OPTIONS)
    result = minimizer(fun=bowl, x0=np.zeros(2), jac=None, bounds=[(None, None)] * 2)
    assert result.fun < 1e-8
