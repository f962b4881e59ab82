"""Under noise, the start and the lowest point seen challenge the method's answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import randjax
from randjax import BlackBox, Study

KEY = jax.random.key(0)
KEYS = jax.random.split(KEY, 2000)
X0 = np.full(1, 3, np.float32)


class Stubborn(randjax.Algorithm):
    """It samples between -1 and 1, a row at a time, and recommends `answer` whatever it sees."""

    answer: float = 0.0

    def start(self, key, task):
        return ()

    def propose(self, key, state, task):
        return jax.random.uniform(key, (1, 1), task.dtype, -1, 1)

    def update(self, state, batch, values, task):
        return state

    def estimate(self, state, task):
        return jnp.full(1, self.answer, task.dtype), 0.0


class Projected(Stubborn):
    traits = randjax.Traits(constrained=True)


def parabola(x, centre, steepness, heavy, key):
    noise = jnp.where(heavy, jax.random.cauchy(key), jax.random.normal(key))
    return steepness * (x[0] - centre) ** 2 + noise


def run(key, answer, budget=60, centre=0.0, steepness=4.0, heavy=False, **options):
    options = {"method": Stubborn(answer), "args": (centre, steepness, heavy), **options}
    return randjax.minimize(parabola, X0, key=key, budget=budget, **options)


def many(answer, budget, centre=0.0, steepness=4.0, heavy=False):
    given = centre, steepness, np.array(heavy)
    return jax.vmap(lambda key: run(key, answer, budget, *given))(KEYS)


budgets = pytest.mark.parametrize("budget", [60, 600, 3000])


@budgets
@pytest.mark.parametrize("heavy", [False, True])
def test_a_good_answer_is_hardly_ever_displaced(budget, heavy):
    assert np.mean(many(0.0, budget, heavy=heavy).x[:, 0] != 0) < 0.03


@budgets
def test_a_bad_answer_yields_to_the_lowest_point_and_the_value_is_unbiased(budget):
    result = many(-3.0, budget)
    assert np.all(result.x == result.state.best_x) and np.all(result.evaluations == budget)
    miss = result.value - 4 * result.x[:, 0] ** 2
    assert abs(miss.mean()) < 3.5 * miss.std() / len(KEYS) ** 0.5
    assert np.mean(result.value_error**2) == pytest.approx(miss.var(), rel=0.25)
    assert np.mean(result.improved) > 0.99


def test_the_value_is_unbiased_where_the_choice_is_close():
    result = many(1.3, 60)
    assert 0.2 < np.mean(result.x == result.state.best_x) < 0.8
    miss = result.value - 4 * result.x[:, 0] ** 2
    assert abs(miss.mean()) < 3.5 * miss.std() / len(KEYS) ** 0.5


def test_a_bad_answer_loses_among_outliers_too():
    assert np.mean(many(-5.0, 3000, heavy=True).x[:, 0] == -5) < 0.01


@budgets
def test_a_start_that_the_search_never_saw_can_win(budget):
    result = many(1.0, budget, centre=3.0, steepness=40.0)
    # With four evaluations, a contest between the other two can leave none for the start.
    assert np.mean(result.x[:, 0] == 3) > (0.99 if budget > 60 else 0.6)
    assert not np.any(result.improved & (result.x[:, 0] == 3))


def test_noise_alone_is_seldom_an_improvement():
    assert np.mean(many(0.0, 3000, steepness=0.0).improved) < 0.1


@pytest.mark.parametrize("options", [{"confirm": 4}, {"method": Projected(-3.0)}])
def test_an_explicit_confirm_and_a_method_with_a_set_of_its_own_keep_their_answer(options):
    result = run(KEY, -3.0, centre=1.0, **options)
    assert result.x == -3 and result.value == pytest.approx(64, abs=2)


def test_both_loops_choose_alike():
    traced = many(1.3, 600)
    for seed in range(8):
        stepwise = run(KEYS[seed], 1.3, 600)
        found = stepwise.x[0], stepwise.value, stepwise.value_error
        expected = traced.x[seed, 0], traced.value[seed], traced.value_error[seed]
        np.testing.assert_allclose(found, expected, atol=1e-4)


def rig(seed, calls):
    """A noisy parabola that does not declare its noise."""
    rng = np.random.default_rng(seed)
    return lambda x: calls.append((x[0], 4 * x[0] ** 2 + 0.1 * rng.normal())) or calls[-1][1]


def test_undeclared_noise_is_met_with_the_same_four_evaluations():
    calls = []
    result = randjax.minimize(
        BlackBox(rig(0, calls)), X0, key=KEY, budget=30, method=Stubborn(-3.0)
    )
    lowest = min(calls[:26], key=lambda call: call[1])[0]
    assert [x for x, _ in calls[26:]] == [lowest, -3, -3, lowest]
    assert result.x == lowest and result.value == pytest.approx(calls[-1][1])


@pytest.mark.parametrize("answer", [0.0, -3.0])
@pytest.mark.parametrize("workers", [1, 5])
def test_one_round_of_trials_both_chooses_and_measures(answer, workers):
    calls = []
    fn, study = (
        rig(1, calls),
        Study(X0, key=KEY, budget=30, method=Stubborn(answer), workers=workers),
    )
    for _ in range(6):
        for trial in [study.ask() for _ in range(5)]:
            study.tell(trial, fn(trial.x))
    result = study.result()
    assert study.done and abs(result.x) < 0.4 and (result.x == 0) == (answer == 0)
    x, value = calls[-1 if answer else -2]
    assert result.x == x and result.value == pytest.approx(value)


def test_values_that_once_varied_are_not_made_exact_by_a_tie():
    readings = iter([1.0, 1.1, *[0.0] * 28])

    class Repeating(Stubborn):
        def propose(self, key, state, task):
            return task.x0[None]

    box = BlackBox(lambda x: next(readings) if x == 3 else -5.0)
    result = randjax.minimize(box, X0, key=KEY, budget=30, method=Repeating())
    assert result.state.evaluations == 26 and result.x == 0
