"""`minimize` and `maximize`, on both drivers."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import randjax
from randjax import Status
from randjax.drivers.plan import log_spaced

KEY = jax.random.key(0)
X0 = np.zeros(3, np.float32)
both_drivers = pytest.mark.parametrize(
    "wrap", [lambda fn: fn, randjax.BlackBox], ids=["compiled", "host"]
)


def minimize(fn, x0=X0, *, key=KEY, budget=300, method="adaptive_matyas", **options):
    return randjax.minimize(fn, x0, key=key, budget=budget, method=method, **options)


def bowl(x):
    return ((x - 1) ** 2).sum()


def noisy_bowl(x, key):
    return bowl(x) + 0.5 * jax.random.normal(key)


def test_drivers_make_the_same_run():
    compiled, host = (
        minimize(fn, budget=80, confirm=2, history=6) for fn in (bowl, randjax.BlackBox(bowl))
    )
    np.testing.assert_allclose(compiled.history.x, host.history.x, atol=1e-4)
    assert compiled.evaluations == host.evaluations == 80
    assert compiled.value < 0.1


def test_value_is_unbiased_and_its_error_is_calibrated():
    keys = jax.random.split(KEY, 2000)
    result = jax.jit(jax.vmap(lambda key: minimize(noisy_bowl, key=key, confirm=25)))(keys)
    miss = result.value - jax.vmap(bowl)(result.x)
    assert abs(miss.mean()) < 0.01
    assert miss.std() == pytest.approx(0.1, rel=0.05)
    assert (result.value_error**2).mean() == pytest.approx(0.01, rel=0.02)
    assert (result.state.best_value - result.value).mean() < -0.8  # the luck that it avoids

    alone = minimize(noisy_bowl, key=keys[7], confirm=25)
    np.testing.assert_allclose(alone.x, result.x[7], atol=1e-4)
    assert "2000 budget spent" in repr(result)


@both_drivers
def test_maximize_mirrors_minimize(wrap):
    low = minimize(wrap(bowl), target=0.01, history=5)
    high = randjax.maximize(
        wrap(lambda x: -bowl(x)),
        X0,
        key=KEY,
        budget=300,
        method="adaptive_matyas",
        target=-0.01,
        history=5,
    )
    assert low.status == high.status == Status.TARGET_REACHED
    assert low.success and low.value <= 0.01 and low.evaluations == high.evaluations < 200
    np.testing.assert_allclose(high.x, low.x, rtol=1e-5)
    np.testing.assert_allclose(high.history.value, -low.history.value, rtol=1e-3)
    np.testing.assert_allclose(high.history.best_value, -low.history.best_value, rtol=1e-3)


def test_a_missed_target_is_no_success():
    result = minimize(bowl, target=-1.0)
    assert result.status == Status.BUDGET_SPENT and not result.success


@both_drivers
def test_history_never_looks_ahead(wrap):
    method = randjax.RandomSearch(batch_size=4)
    countdown = wrap(lambda x, evaluation: -evaluation)
    history = minimize(countdown, budget=100, confirm=0, history=5, method=method).history
    np.testing.assert_array_equal(history.evaluations, [1, 3, 10, 32, 100])
    np.testing.assert_array_equal(history.best_value, [np.inf, np.inf, -8, -32, -100])


@given(st.integers(1, 10**9), st.integers(1, 300))
def test_marks_rise_strictly_to_the_budget(budget, count):
    marks = log_spaced(budget, count)
    assert len(marks) == min(count, budget) and marks[-1] == budget
    assert marks[0] >= 1 and (np.diff(marks) > 0).all()


@both_drivers
@pytest.mark.parametrize("budget", [1, 2, 5, 17])
def test_budgets_below_one_batch(wrap, budget):
    result = minimize(wrap(bowl), budget=budget, method=randjax.RandomSearch(batch_size=32))
    assert result.evaluations == budget
    assert result.value == pytest.approx(float(bowl(result.x)), rel=1e-5)


@both_drivers
@pytest.mark.parametrize("bad", [np.nan, -np.inf])
def test_never_a_finite_value(wrap, bad):
    result = minimize(wrap(lambda x: bad), budget=30)
    assert result.status == Status.NO_FINITE_VALUE and not result.success
    assert "no finite value" in repr(result)
    np.testing.assert_array_equal(result.x, X0)


@both_drivers
def test_an_answer_in_a_hole_yields_to_the_lowest_point_seen(wrap):
    class Misguided(randjax.RandomSearch):
        def estimate(self, state, task):
            return task.x0 - 1, 0.0

    fn = wrap(lambda x, evaluation: jnp.where(x[0] < 0, jnp.nan, bowl(x)))
    result = minimize(fn, budget=50, confirm=6, method=Misguided())
    assert result.success and result.value == pytest.approx(float(bowl(result.x)))


@both_drivers
@pytest.mark.parametrize("returned", [3, np.float32(3), np.array([3.0]), [3.0]])
def test_scalar_like_results_are_accepted(wrap, returned):
    assert minimize(wrap(lambda x: returned), budget=5).value == 3


@both_drivers
@pytest.mark.parametrize(
    ("returned", "named"),
    [(None, "None"), (np.ones(2), r"shape \(2,\)"), ((1.0, {}), "tuple"), ("3", "'3'"), (1j, "1j")],
)
def test_other_results_are_named(wrap, returned, named):
    with pytest.raises(TypeError, match=f"one real number.*{named}"):
        minimize(wrap(lambda x: returned))


def assigns(x):
    x[0] = 1


@pytest.mark.parametrize(
    "fn", [lambda x: float(x[0]), lambda x: np.linalg.norm(x), lambda x: 1 if x[0] else 0, assigns]
)
def test_untraceable_objectives_point_to_black_box(fn):
    with pytest.raises(TypeError, match="BlackBox"):
        minimize(fn)


def test_noise_that_tracing_would_freeze_warns():
    with pytest.warns(UserWarning, match="freezes"):
        minimize(lambda x: bowl(x) + np.random.normal(), budget=5)


def test_new_values_do_not_recompile(compilations):
    def fn(x, centre, power):
        return jnp.sum(abs(x - centre)) ** power

    counts = []
    for i in range(1, 4):
        result = minimize(
            fn,
            np.asarray(X0) + 0.1 * i,
            args=(0.5 * i, i),
            bounds=(-i, 2 * i),
            budget=400 + i,
            target=-1.0 * i,
            method=randjax.AdaptiveMatyas(step_size=0.1 * i),
        )
        np.testing.assert_allclose(result.x, 0.5 * i, atol=0.01)
        counts.append(len(compilations))
    assert counts[0] == counts[-1]


def test_an_argument_needed_as_a_constant_stays_one():
    result = minimize(lambda x, n: bowl(x[:n]) + jnp.sum(x[n:] ** 2), args=(2,))
    np.testing.assert_allclose(result.x, [1, 1, 0], atol=0.01)


def test_a_sweep_is_one_vmap():
    def run(step):
        return minimize(bowl, method=randjax.Matyas(step_size=step)).value

    tiny, good, huge = jax.vmap(run)(jnp.array([1e-5, 0.1, 1e3]))
    assert good < 0.05 and tiny > 2.9 and huge == 3


def test_traced_mistakes_show_in_the_status():
    result = jax.vmap(lambda x0: minimize(bowl, x0, bounds=(-2, 2)))(jnp.array([0.0, 3.0]))
    np.testing.assert_array_equal(result.status, [Status.BUDGET_SPENT, Status.INVALID_INPUT])
    np.testing.assert_array_equal(result.success, [True, False])


def test_old_style_keys_give_the_same_run():
    np.testing.assert_array_equal(minimize(bowl, key=jax.random.PRNGKey(0)).x, minimize(bowl).x)


@pytest.mark.parametrize("x64_mode", [False, True])
def test_strict_promotion_in_float32(x64_mode):
    with (
        jax.enable_x64(x64_mode),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
    ):
        result = minimize(bowl, bounds=(-2, 2), history=3, target=1e-4)
    assert result.x.dtype == result.value.dtype == jnp.float32 and result.success


@both_drivers
def test_progress_changes_nothing(wrap, capsys):
    shown, plain = (minimize(wrap(bowl), history=4, progress=flag) for flag in (True, False))
    assert "300/300" in capsys.readouterr().err
    np.testing.assert_allclose(shown.history.x, plain.history.x, atol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"confirm": 300}, "confirm"),
        ({"history": -1}, "history"),
        ({"target": np.nan}, "target"),
        ({"method": randjax.Matyas}, r"Matyas\(\)"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        minimize(bowl, **options)


def test_a_run_changes_no_setting_and_loads_no_heavy_library():
    script = """
import sys, jax
before = dict(jax.config.values)
import randjax
for fn in (lambda x: x * x, randjax.BlackBox(lambda x: x * x)):
    randjax.minimize(fn, 1.0, key=jax.random.key(0), budget=9, method="matyas")
assert dict(jax.config.values) == before
assert not {"pandas", "matplotlib"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@both_drivers
@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_the_error_of_values_whose_squares_leave_float32(wrap, unit):
    result = minimize(wrap(lambda x, evaluation: unit * evaluation), budget=9, confirm=3)
    assert result.value_error / unit == pytest.approx(3**-0.5, rel=1e-4)


def test_an_answer_can_feed_a_differentiated_function():
    def outer(centre):
        return centre * minimize(lambda x: (x - centre) ** 2, 0.0).x

    assert jax.grad(outer)(2.0) == pytest.approx(2, abs=1e-3)


def test_the_objectives_own_bug_is_not_blamed_on_tracing():
    with pytest.raises(AttributeError, match="summ"):
        minimize(lambda x: x.summ())
