"""What the methods make of discrete variables and of constraints. All runs are on the host."""

import collections

import jax
import numpy as np
import pytest

import randjax
from randjax import BlackBox, Choice, Integer, Real

KEY = jax.random.key(0)
AWARE = ["auto", "cma_es", "trust_region"]
# The best option lies between the two worst, and far from the second best, which is the start.
PENALTIES = [1, 2, 3, 4, 5, 6, 7, 8, 50, 0, 50, 9]


def mixed_start(upper=40):
    return [Integer([30, 2], lower=0, upper=upper), Choice(range(12)), Real(3.0)]


def mixed(x):
    n, option, real = x
    return 1e-3 * ((n[0] - 7) ** 2 + (n[1] - 19) ** 2) + PENALTIES[option] + 1e3 * (real - 1) ** 2


def run(fn, x0, method, budget, **settings):
    calls = []
    box = BlackBox(lambda x: calls.append(x) or fn(x))
    return randjax.minimize(box, x0, key=KEY, budget=budget, method=method, **settings), calls


@pytest.mark.parametrize("method", AWARE)
def test_faint_integers_and_a_hidden_option_are_found(method):
    result, _ = run(mixed, mixed_start(), method, 2500)
    assert (result.x[0].tolist(), result.x[1]) == ([7, 19], 9)
    assert result.value < 1e-6


@pytest.mark.parametrize("method", AWARE)
def test_a_small_space_is_not_paid_for_twice(method):
    x0 = mixed_start()
    x0[0], x0[2] = Integer([0, 0], lower=0, upper=1), Real(1.0, lower=1, upper=1)
    result, calls = run(mixed, x0, method, 2500)
    counts = collections.Counter((*n, option) for n, option, _ in calls)
    assert (result.x[0].tolist(), result.x[1]) == ([1, 1], 9)
    assert counts.total() - len(counts) <= 8  # the checks for noise, and the confirmation


def on_a_face(x):
    """Within the constraints, the minimum is 3 at (1, 1)."""
    return (x[0] - 2) ** 2 + 0.5 * (x[1] - 3) ** 2


def walls(x):
    return np.array([x @ x - 2, x[0] - 1.3, -x[0] - x[1]])


@pytest.mark.parametrize(
    ("method", "error"),
    [
        *((name, 1e-6) for name in AWARE),
        ("nelder_mead", 1e-3),
        ("spsa", 0.05),
        (randjax.restart("matyas"), 0.05),
        (randjax.chain("random_search", "cma_es"), 1e-4),
        (randjax.replicate("upls", runs=2), 0.05),
    ],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
def test_a_minimum_on_a_curved_constraint_is_found(method, error):
    result, calls = run(on_a_face, np.array([-3.0, 1.0]), method, 600, constraints=walls)
    assert max(walls(x).max() for x in calls) <= 1e-9
    assert 3 - 1e-9 <= result.value <= 3 + error
