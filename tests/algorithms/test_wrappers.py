from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.stats import qmc

import randjax
from randjax import chain, replicate, restart
from randjax.algorithms.replicate import student_quantile

KEY = jax.random.key(0)


class Told(NamedTuple):
    steps: jax.Array
    values: jax.Array


class Walk(randjax.Algorithm):
    """Step n proposes x0 + n in every row, and answers with it, so a run is easy to predict."""

    steps: int | None = randjax.number(None, integer=True)
    rows: int = randjax.option(1, at_least=1)
    groups: tuple | None = randjax.option(None)
    cost: int = randjax.option(1, at_least=1)

    def required_evaluations(self, dim):
        return self.cost

    def start(self, key, task):
        return Told(jnp.int32(0), jnp.full(self.rows, jnp.inf))

    def propose(self, key, state, task):
        x = jnp.tile(task.x0 + state.steps + 1, (self.rows, 1))
        return randjax.Batch(x, groups=self.groups and jnp.array(self.groups))

    def update(self, state, batch, values, task):
        return Told(state.steps + 1, values)

    def estimate(self, state, task):
        return task.x0 + state.steps, state.values[0]

    def converged(self, state, task):
        return self.steps is not None and state.steps >= self.steps


def visit(method, budget, fn=np.sum, **options):
    points = []

    def record(x):
        points.append(float(x[0]))
        return fn(x)

    settings = {"key": KEY, "budget": budget, "method": method, "confirm": 0, **options}
    result = randjax.minimize(randjax.BlackBox(record), np.zeros(1), **settings)
    assert result.evaluations == len(points)
    return points, result


def test_a_chain_hands_over_its_answer_and_what_it_did_not_spend():
    method = chain(Walk(steps=2), Walk(rows=2), Walk(steps=99), shares=(2, 1, 1))
    points, result = visit(method, 12)
    # The second stage gets half of the 10 left, and its cut batch changes nothing.
    assert points == [1, 2, 3, 3, 4, 4, 5, 5, 6, 7, 8, 9]
    assert result.x == 9
    assert visit(method, 1)[1].x == 1
    _, result = visit(method, 1000)
    assert result.status == randjax.Status.CONVERGED
    assert [stage.evaluations for stage in result.state.method.stages] == [2, 499, 99]


def test_a_chain_pays_for_fixed_plans_first():
    method = chain(Walk(), Walk(cost=8))
    assert [stage.evaluations for stage in visit(method, 10)[1].state.method.stages] == [2, 8]
    with pytest.raises(ValueError, match="costs 9 evaluations"):
        visit(method, 8)


def test_a_stage_that_finds_nothing_finite_leaves_the_earlier_answer():
    _, result = visit(chain(Walk(), Walk(cost=8)), 11, lambda x: x[0] if x[0] <= 3 else np.nan)
    assert (result.x, result.value) == (3, 3)


def test_restarts_follow_the_halton_points_and_keep_the_best():
    method = restart(Walk(steps=2), starts="halton", scramble=False, max_starts=4)
    points, result = visit(method, 99, scale=10)
    starts = np.append(0, 60 * qmc.Halton(1, scramble=False).random(4)[1:] - 30)
    np.testing.assert_allclose(points, (starts[:, None] + [1, 2]).ravel())
    assert result.x == starts.min() + 2
    assert result.status == randjax.Status.CONVERGED


def test_an_endless_method_gets_a_quarter_of_the_budget_from_uniform_starts():
    points, _ = visit(restart(Walk()), 40)
    np.testing.assert_array_equal(np.flatnonzero(~np.isclose(np.diff(points), 1)), [9, 19, 29])
    points, _ = visit(restart(Walk(), evaluations=1, from_x0=False), 500)
    assert stats.kstest(np.array(points) - 1, stats.uniform(-3, 6).cdf).pvalue > 0.01


def test_restarts_from_the_best_answer():
    points, _ = visit(restart(Walk(steps=2), starts="best"), 8, lambda x: abs(x[0] - 4))
    assert points == [1, 2, 3, 4, 5, 6, 5, 6]


def test_fixed_runs_give_the_mean_of_the_finite_ones():
    def told(*values):
        supply = iter(values)
        points, result = visit(replicate(Walk(steps=1), runs=4), 99, lambda x: next(supply))
        return len(points), result.state.method.inner.method.values[0]

    assert told(1, 2, 3, 10) == (4, 4)
    assert told(1, np.nan, 2, 6) == (4, 3)
    assert told(1, np.nan, np.nan) == (3, np.inf)


def test_the_default_repeats_only_a_noisy_objective():
    rng = np.random.default_rng(0)
    points, _ = visit(replicate(Walk()), 540, lambda x: rng.normal())
    assert points == list(np.repeat(np.arange(1, 61), 9))  # (540/20)^(2/3) = 9
    assert len(set(visit(replicate(Walk()), 540)[0])) > 500


def test_a_random_method_repeats_its_points():
    points, _ = visit(replicate("random_search", runs=3), 30)
    assert points == list(np.repeat(points[::3], 3))
    assert len(set(points)) == 10


def test_rows_stop_separately_unless_they_share_their_noise():
    method = replicate(Walk(rows=3, groups=(0, 0, 2)), error=0.01, max_runs=20)
    state, counts = method.init(KEY, np.zeros(1)), np.zeros(3)
    for value in range(20):
        batch, state = method.ask(KEY, state)
        counts += batch.mask
        state, _ = method.tell(state, batch, np.array([value, 1, 2]))
    np.testing.assert_array_equal(batch.groups, [0, 0, 2])
    np.testing.assert_array_equal(counts, [20, 20, 5])
    np.testing.assert_allclose(state.method.inner.method.values, [9.5, 1, 2])


@jax.jit
def means_and_counts(sigma, error):
    def run(key):
        method = replicate(Walk(steps=1), error=error)
        result = randjax.minimize(
            lambda x, key: sigma * randjax.sampling.normal(key),
            jnp.zeros(1),
            key=key,
            budget=10**4,
            method=method,
            confirm=0,
        )
        return result.value, result.evaluations

    return jax.vmap(run)(jax.random.split(KEY, 8000))


@pytest.mark.parametrize("unit", [1, 1e-25, 1e25])
def test_a_stated_error_takes_the_papers_count(unit):
    means, counts = means_and_counts(unit * 1.0, unit * 0.1)
    assert 385 <= counts.mean() <= 392
    assert float(jnp.mean(abs(means) <= unit * 0.1)) == pytest.approx(0.95, abs=0.008)


@pytest.mark.parametrize("error", [0.2, 0.3, 0.4, 0.6, 1.0])
def test_the_confidence_holds_when_few_runs_are_needed(error):
    means, _ = means_and_counts(1.0, error)
    assert jnp.mean(abs(means) <= error) >= 0.944


@given(st.floats(0.5, 0.99), st.integers(4, 10**6))
def test_students_quantile_is_scipys(confidence, freedom):
    level = (1 + confidence) / 2
    ours = student_quantile(jnp.float32(stats.norm.ppf(level)), jnp.float32([freedom]))
    np.testing.assert_allclose(ours, stats.t.ppf(level, freedom), rtol=2e-3)


def test_nested_wrappers_keep_each_seeds_own_pace_under_vmap():
    def run(first_steps):
        inner = replicate(chain(Walk(steps=first_steps), Walk(steps=1)), runs=2)
        method = restart(inner, starts="best")
        return randjax.minimize(
            lambda x: -x[0], jnp.zeros(1), key=KEY, budget=24, method=method, confirm=0
        )

    results = jax.jit(jax.vmap(run))(jnp.array([1, 2, 3]))
    np.testing.assert_array_equal(results.x, 12)
    np.testing.assert_array_equal(results.state.method.finished, [6, 4, 3])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (chain, "needs methods"),
        (lambda: chain("upls", "nelder_maed"), "'nelder_mead'"),
        (lambda: chain(["upls", "matyas"]), r"chain\(first, second\)"),
        (lambda: chain("upls", "matyas", shares=0.3), "each of the 2 methods"),
        (lambda: chain("upls", randjax.Matyas(step_size=[1, 2])), "step_size has shape"),
        (lambda: restart(randjax.UPLS), r"UPLS\(\)"),
        (lambda: restart("upls", starts="haltom"), "'halton'"),
        (lambda: restart(Walk(cost=8), evaluations=5), "one run of Walk costs 8"),
        (lambda: replicate("upls", runs=3, error=0.1), "leave out error"),
        (lambda: replicate("upls", error=0.1, confidence=95), "confidence must be below 1"),
        (lambda: replicate(Walk(cost=8), runs=3), "costs 24 evaluations"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build().init(KEY, np.zeros(3), budget=20)
