"""SciPy's rules for a custom method."""

import functools

import jax
import numpy as np
import pytest
from scipy import optimize

import randjax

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
    assert (halted.status, halted.success, halted.nfev) == (99, False, 5)
    seen = []
    limited = minimize(callback=seen.append, options={"maxiter": 7})
    assert limited.nit == len(seen) == 7 and np.array_equal(seen[-1], limited.x)


def test_unknown_keywords_are_ignored():
    with pytest.warns(optimize.OptimizeWarning, match="maxfevs, tol"):
        assert minimize(tol=1e-3, options={"maxfevs": 3, "later": None}).nfev == 400


@pytest.mark.parametrize(
    "constraints",
    [
        {"type": "ineq", "fun": lambda x, most: most - x.sum(), "args": (1,)},
        ({"type": "eq", "fun": lambda x: x.sum() - 1},),
        optimize.LinearConstraint([1, 1], ub=1),
        [optimize.NonlinearConstraint(lambda x: x @ x, 0, 0.5)],
    ],
    ids=["ineq", "eq", "linear", "nonlinear"],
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
    assert minimize(lambda x: np.nan).status == 3


def test_the_call_that_qiskit_makes():
    minimizer = functools.partial(randjax.scipy_method, **OPTIONS)
    result = minimizer(fun=bowl, x0=np.zeros(2), jac=None, bounds=[(None, None)] * 2)
    assert result.fun < 1e-8
