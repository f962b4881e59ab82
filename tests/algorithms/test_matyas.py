"""Matyas's methods against figures from independent NumPy runs of the paper's example."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import randjax

KEYS = jax.random.split(jax.random.key(0), 1000)
pytestmark = pytest.mark.usefixtures("x64")


def valley(x):
    return 0.26 * (x[0] ** 2 + x[1] ** 2) - 0.48 * x[0] * x[1]


def sphere(x):
    return jnp.sum(x**2)


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def states_at_target(method, fn, x0, target):
    def run(key):
        return randjax.minimize(fn, x0, key=key, budget=20_000, method=method, target=target)

    result = jax.vmap(run)(KEYS)
    assert result.success.all()
    return result.state.method


@pytest.mark.parametrize(
    ("method", "steps", "successes"),
    [
        (randjax.Matyas(step_size=1), 129.3, 46.0),
        (randjax.AdaptiveMatyas(step_size=1, growth=1), 50.5, 20.1),
        (
            randjax.AdaptiveMatyas(
                step_size=1, growth=1, max_step=1, on_success=(0.5, 0.6), on_failure=(0.9, -0.1)
            ),
            94.6,
            53.7,
        ),
    ],
)
def test_the_papers_valley(method, steps, successes):
    state = states_at_target(method, valley, [15, 30], 0.2)
    assert state.trials.mean() == pytest.approx(steps, rel=0.05)
    assert state.successes.mean() == pytest.approx(successes, rel=0.05)


@pytest.mark.parametrize(
    ("fn", "x0", "target", "steps"),
    [
        (valley, [15, 30], 1e-8, 268),
        (sphere, [5] * 10, 1e-6, 740),
        (rosenbrock, [-1.2, 1], 1e-4, 873),
    ],
)
def test_step_size_adaptation(fn, x0, target, steps):
    state = states_at_target(randjax.AdaptiveMatyas(step_size=1), fn, x0, target)
    # Rosenbrock's median varies by 2% from sample to sample. Its figure is from 20,000 runs.
    tolerance = 0.08 if fn is rosenbrock else 0.05
    assert np.median(state.trials) == pytest.approx(steps, rel=tolerance)


@pytest.mark.parametrize("kind", [randjax.Matyas, randjax.AdaptiveMatyas])
def test_threshold_refuses_small_gains(kind):
    method = kind(threshold=1.0)
    state = method.init(KEYS[0], [0.0])
    seen = []
    for key, value in zip(KEYS, [5.0, 4.5, 3.9, 3.0], strict=False):
        state, _ = method.tell(state, method.ask(key, state)[0], [value])
        seen.append(float(state.method.value))
    assert seen == [5.0, 5.0, 3.9, 3.9]


def test_steps_follow_a_schedule_for_each_coordinate():
    decay = optax.exponential_decay(1.0, 1, 0.5)
    method = randjax.Matyas(step_size=lambda n: decay(n) * jnp.array([1.0, 100.0]))
    state = randjax.minimize(
        lambda x: 0.0, [0, 0], key=KEYS[0], budget=4, confirm=0, method=method
    ).state
    steps = jax.vmap(lambda key: method.propose(key, state.method, state.task)[0])(KEYS)
    np.testing.assert_allclose(steps.std(axis=0), [0.125, 12.5], rtol=0.07)
