"""SciPy's rules for a custom method."""

import functools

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


def test_unknown_keywords_are_ignored_and_constraints_refused():
    with pytest.warns(optimize.OptimizeWarning, match="maxfevs, tol"):
        assert minimize(tol=1e-3, options={"maxfevs": 3, "later": None}).nfev == 400
    for constraint in ({"type": "ineq", "fun": bowl}, [optimize.LinearConstraint([1, 1], 0)]):
        with pytest.raises(ValueError, match="no constraints"):
            minimize(constraints=constraint)


def test_seeds_repeat_and_no_finite_value_is_no_success():
    def run(seed):
        return minimize(options={"seed": seed, "maxfev": 30}).fun

    assert run(1) == run(1) != run(2) and run(np.random.default_rng(0)) != run(None)
    assert minimize(lambda x: np.nan).status == 3


def test_the_call_that_qiskit_makes():
    minimizer = functools.partial(randjax.scipy_method, **OPTIONS)
    result = minimizer(fun=bowl, x0=np.zeros(2), jac=None, bounds=[(None, None)] * 2)
    assert result.fun < 1e-8
