"""`constraints=` through every way of making a run."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import randjax
from randjax import BlackBox, Choice, Integer, Real, Status

KEY = jax.random.key(0)
METHOD = "adaptive_matyas"
START = np.array([2.0, 2.0])
CORNER = -np.ones(2) / 2**0.5


def slope(x):
    return x[0] + x[1]


def disc(x):
    return x @ x - 1


def run(fn, constraints, x0=START, **settings):
    settings = {"key": KEY, "budget": 200, "method": METHOD} | settings
    return randjax.minimize(fn, x0, constraints=constraints, **settings)


def recorded(fn=slope):
    seen = []
    return BlackBox(lambda x: seen.append(x) or fn(x)), seen


@pytest.mark.parametrize(
    "constraints",
    [
        disc,
        lambda x: float(np.hypot(*x)) - 1,
        lambda x: jnp.vdot(x, x) - 1,
        lambda x: {"disc": disc(x), "idle": [x[0] - 5, x[1] - 5]},
        NonlinearConstraint(lambda x: x @ x, 1, 1),
        {"type": "ineq", "fun": lambda x, radius: radius - x @ x, "args": (1,)},
        [disc, LinearConstraint([1, -1], 0, 0)],
    ],
)
def test_every_call_is_feasible_and_the_answer_is_the_constrained_minimum(constraints):
    (box, seen), shown = recorded(), []
    result = run(box, constraints, history=5, callback=shown.append)
    for x in [*seen, *result.history.x, *(progress.x for progress in shown)]:
        assert disc(x) <= 1e-9
    np.testing.assert_allclose(result.x, CORNER, atol=0.01)
    assert result.success
    assert 0 <= result.violation <= 1e-9
    assert result.evaluations == len(seen) <= 200


def test_a_constraint_without_a_slope_is_kept_by_refusing_points():
    box, seen = recorded(lambda x: x @ x)
    result = run(box, lambda x: 1.0 if x[0] < 3 else np.nan if x[1] < -1 else 0.0)
    assert min(x[0] for x in seen) >= 3
    assert min(x[1] for x in seen) >= -1
    assert result.value < 9.5


def test_constraints_may_be_traced_and_some_runs_infeasible():
    def solve(square):
        def fn(x):
            jax.debug.callback(lambda *pair: calls.append(pair), x, square)
            return slope(x)

        return run(fn, lambda x: x @ x - square)

    calls = []
    results = jax.jit(jax.vmap(solve))(jnp.array([1.0, 4.0, -1.0]))
    np.testing.assert_allclose(results.x[:2], [CORNER, 2 * CORNER], atol=0.02)
    assert results.status.tolist() == [Status.BUDGET_SPENT] * 2 + [Status.INFEASIBLE]
    assert results.success.tolist() == [True, True, False]
    assert results.evaluations.tolist() == [200, 200, 0]
    np.testing.assert_allclose(results.violation, [0, 0, 1], atol=0.02)
    assert max(x @ x / square for x, square in calls if square > 0) <= 1 + 1e-5


def test_an_infeasible_problem_costs_no_evaluation():
    box, seen = recorded()
    rules = [disc, lambda x: 3 - x[0]]
    result = run(box, rules, history=3)
    assert (result.status, result.success, seen) == (Status.INFEASIBLE, False, [])
    assert result.violation == max(rule(result.x) for rule in rules) > 1
    assert np.isnan(result.value)
    study = randjax.Study(START, key=KEY, budget=200, method=METHOD, constraints=rules)
    assert study.done
    assert study.result().status == Status.INFEASIBLE
    with pytest.raises(RuntimeError, match="No feasible point"):
        study.ask()


@pytest.mark.parametrize("rule", [lambda x: 1 + x @ x, lambda x: 2 + np.cos(x[0])])
def test_a_long_step_off_a_flat_constraint_does_not_pass_for_feasible(rule):
    result = run(BlackBox(slope), rule, np.zeros(2))
    assert (result.status, result.violation) == (Status.INFEASIBLE, pytest.approx(1, abs=0.01))


def test_a_study_hands_out_feasible_trials_however_many_are_pending():
    study = randjax.Study(START, key=KEY, budget=200, method=METHOD, constraints=disc)
    for _ in range(5):
        for trial in [study.ask() for _ in range(6)]:
            assert disc(trial.x) <= 1e-9
            study.tell(trial, slope(trial.x))


def test_a_checkpoint_continues_and_knows_its_constraints(tmp_path):
    box, seen = recorded()
    whole = run(BlackBox(slope), disc)
    run(box, disc, checkpoint=tmp_path, callback=lambda progress: progress.evaluations > 30)
    assert run(box, disc, checkpoint=tmp_path).x.tolist() == whole.x.tolist()
    assert len(seen) == whole.evaluations
    with pytest.raises(ValueError, match="its constraints"):
        run(box, None, checkpoint=tmp_path)


def test_infeasible_known_points_are_left_out():
    points = np.array([[-3.0, -3.0], [-0.5, -0.5]])
    with pytest.warns(UserWarning, match="1 of the 2 known points are infeasible"):
        result = run(BlackBox(slope), disc, known=(points, points.sum(axis=1)))
    np.testing.assert_allclose(result.x, CORNER, atol=0.01)


def test_ask_and_tell_keep_linear_constraints_on_integers():
    method, x0 = randjax.make("random_search"), Integer([0, 0, 0], lower=0, upper=5)
    state = method.init(KEY, x0, constraints=LinearConstraint([2, 3, 7], 19, 19))

    def step(state, key):
        batch, state = method.ask(key, state)
        return method.tell(state, batch, batch.x.sum(axis=1))[0], batch.x

    state, asked = jax.lax.scan(step, state, jax.random.split(KEY, 60))
    assert np.all(asked @ np.array([2, 3, 7]) == 19)
    assert method.recommend(state).tolist() == [1, 1, 2]


def test_a_matrix_multiplies_values_and_not_coordinates():
    # With the option 6 there is a local minimum, which a local method may or may not leave.
    x0 = [Real(1.0, log=True), Choice([10, 2, 6], start=2), Choice(["a", "b"])]
    box, seen = recorded(lambda x: -x[0])
    result = run(box, LinearConstraint([1, 1, 0], ub=7), x0)
    assert max(x[0] + x[1] for x in seen) <= 7 + 1e-9
    assert result.x[:2] == [pytest.approx(5), 2]


def test_compare_passes_constraints_on():
    problem = randjax.Problem(BlackBox(slope), x0=START, constraints=disc, minimum=-(2**0.5))
    frame = randjax.compare([METHOD], [problem], seeds=2, budget=200).frame
    assert frame.regret.min() >= -1e-9
    assert frame[frame.evaluations == 200].regret.max() < 1e-3


@pytest.mark.parametrize(
    ("constraints", "settings", "message"),
    [
        (LinearConstraint([[1, 1], [1, 1]], [2, -np.inf], [np.inf, 1]), {}, "Nothing satisfies"),
        (LinearConstraint([1, 1], lb=7), {"bounds": (0, 3)}, "Nothing satisfies"),
        (LinearConstraint([2, 2], 3, 3), {"x0": Integer([0, 0])}, "whole numbers"),
        (NonlinearConstraint(disc, 1, 0), {}, "Nothing satisfies"),
        (NonlinearConstraint(disc, [0, 0], 1), {}, "gives 1 values"),
        (LinearConstraint([1, 1, 1], ub=1), {}, "each of the 2 coordinates"),
        (LinearConstraint([1], ub=1), {"x0": Choice([(1,), None])}, "must be zero"),
        (lambda x: x[0] < 1, {}, "True or False"),
        (lambda x: None, {}, "real numbers"),
        (Bounds(0, 1), {}, "as bounds="),
        ({"type": "leq", "fun": disc}, {}, "'eq' or 'ineq'"),
        (disc, {"x0": np.zeros(1001)}, "up to 1,000"),
    ],
)
def test_bad_constraints_are_refused_before_any_evaluation(constraints, settings, message):
    box, seen = recorded()
    with pytest.raises((ValueError, TypeError), match=message):
        run(box, constraints, **settings)
    assert not seen


def test_a_numpy_constraint_beside_a_jax_objective_points_to_black_box():
    with pytest.raises(TypeError, match=r"cannot trace a constraint.*BlackBox"):
        run(slope, lambda x: float(x[0]))
