import itertools
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from randjax.theory import tikhomirov_plan

NAMES = "dim exponent c1 c2 radius accuracy confidence noise_density noise_width"
ROWS = [
    dict(zip(NAMES.split(), row, strict=True))
    for row in [
        (1, 1, 1, 1, 1, 0.2, 0.9, 1, 1),
        (2, 2, 1, 1, 1, 0.3, 0.9, 5, 0.2),
        (1, 2, 1, 2, 2, 0.3, 0.95, 2, 0.5),
    ]
]


@pytest.mark.parametrize(
    ("row", "u", "q", "gamma", "radii", "candidates", "repeats", "evaluations"),
    [
        (0, 0.5, 0.5, 0.5, (1.5, 0.75, 0.375), 39, (3, 6, 11), 800),
        (1, 0.5, 0.8, 0.8, (1.5, 0.75), 51, (3, 14), 884),
        (2, 0.4, 0.7, 0.75, (2.8, 1.12, 0.448), 37, (2, 13, 83), 3724),
    ],
)
def test_reference_plans(row, u, q, gamma, radii, candidates, repeats, evaluations):
    plan = tikhomirov_plan(**ROWS[row], u=u, q=q, gamma=gamma)
    assert plan.radii == pytest.approx(radii)
    assert (plan.candidates, plan.repeats, plan.evaluations) == (candidates, repeats, evaluations)


@pytest.mark.parametrize(("row", "cheapest"), [(0, 277), (1, 352), (2, 400)])
def test_optimised_plans(row, cheapest):
    plan = tikhomirov_plan(**ROWS[row])
    assert plan.evaluations == pytest.approx(cheapest, rel=0.05)
    again = tikhomirov_plan(**ROWS[row], u=plan.u, q=plan.q, gamma=plan.gamma)
    assert {plan: "hashable"}[again] == "hashable"


@pytest.mark.parametrize("fixed", [{"u": 0.5}, {"q": 0.8}, {"u": 0.3, "gamma": 0.8}])
def test_given_parameters_stay_and_the_others_beat_a_grid(fixed):
    plan = tikhomirov_plan(**ROWS[1], **fixed)
    assert {name: getattr(plan, name) for name in fixed} == fixed
    for u, q, gamma in itertools.product([0.3, 0.55, 0.8], repeat=3):
        other = tikhomirov_plan(**ROWS[1], **{"u": u, "q": q, "gamma": gamma, **fixed})
        assert plan.evaluations <= other.evaluations


def test_candidates_grow_exponentially_without_overflow():
    def plan(dim):
        return tikhomirov_plan(**{**ROWS[1], "dim": dim}, u=0.5, q=0.8, gamma=0.8)

    assert plan(5).candidates == 2752
    assert plan(10).candidates == pytest.approx(2e6, rel=0.03)
    expected = math.log(-math.log(1 - 0.9**0.5) / 0.8) + 10_000 * math.log(1.5 / 0.4)
    assert math.log(plan(10_000).candidates) == pytest.approx(expected, rel=1e-12)
    assert "e5740" in repr(plan(10_000))
    assert tikhomirov_plan(**{**ROWS[1], "dim": 1000}).evaluations < plan(1000).evaluations


@given(*[st.floats(0.05, 0.95)] * 4)
def test_counts_are_the_smallest_that_meet_the_guarantee(u, q, gamma, accuracy):
    plan = tikhomirov_plan(**{**ROWS[0], "accuracy": accuracy}, u=u, q=q, gamma=gamma)
    stages, miss, slack = len(plan.radii), 1 - gamma * u * q / (1 + u), 1e-9
    assert u**stages - slack <= accuracy < u ** (stages - 1) + slack
    assert (1 - miss**plan.candidates) ** stages >= 0.9 - slack
    assert (1 - miss ** (plan.candidates - 1)) ** stages < 0.9 + slack
    for stage, repeats in enumerate(plan.repeats, 1):
        unlucky = 1 - u**stage * (1 - q)
        assert unlucky**repeats - slack <= 1 - gamma < unlucky ** (repeats - 1) + slack


def test_edges():
    done = tikhomirov_plan(**{**ROWS[0], "accuracy": 1})
    assert (done.radii, done.repeats, done.evaluations) == ((), (), 0)
    assert len(tikhomirov_plan(**{**ROWS[0], "accuracy": 0.001}, u=0.1).radii) == 3
    certain = tikhomirov_plan(**{**ROWS[0], "c1": 99, "c2": 99}, u=0.5, q=0.5, gamma=0.5)
    assert certain.repeats == (1, 1, 1)


@pytest.mark.parametrize(
    "change",
    [
        {"dim": 0},
        {"c1": 2},
        {"confidence": 1},
        {"accuracy": 0},
        {"radius": math.inf},
        {"noise_density": 3},
        {"gamma": 0},
        {"exponent": "2"},
        {"u": 1 - 1e-9},
    ],
)
def test_bad_input_is_named(change):
    with pytest.raises(ValueError, match=f"^{next(iter(change))}"):
        tikhomirov_plan(**{**ROWS[0], **change})
