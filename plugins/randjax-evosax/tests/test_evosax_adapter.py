import evosax.algorithms
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import randjax
from randjax.testing import parametrize_with_checks

KEY = jax.random.key(0)


# One strategy that adapts a distribution and one that keeps a population.
@parametrize_with_checks(["evosax/snes", "evosax/mr15_ga"])
def test_conformance(check):
    check()


def test_a_run_is_evosaxs_own_in_units_of_scale():
    x0, scale = np.float32([1, -2, 3]), np.float32([0.5, 1, 4])
    method = randjax.make("evosax/snes", population_size=6, std_init=0.3, lr_std_init=0.2)
    state = method.init(KEY, x0, scale=scale)
    plain = evosax.algorithms.SNES(population_size=6, solution=jnp.zeros(3))
    params = plain.default_params.replace(std_init=0.3, lr_std_init=0.2)
    inner = plain.init(KEY, jnp.zeros(3), params)
    for key in jax.random.split(KEY, 10):
        ask_key, tell_key = randjax.sampling.split(key, 2)
        points, inner = plain.ask(ask_key, inner, params)
        batch, state = method.ask(key, state)
        np.testing.assert_allclose(batch.x, x0 + scale * points, atol=1e-4)
        values = np.sum(np.square(batch.x), axis=1)
        inner, _ = plain.tell(tell_key, points, values, inner, params)
        state, _ = method.tell(state, batch, values)
    np.testing.assert_allclose(method.recommend(state), x0 + scale * inner.mean, atol=1e-4)


def test_a_gradient_strategy_takes_its_rate_spread_and_shaping_from_options():
    options = {"optimizer": "sgd", "fitness_shaping": "identity", "std_init": 0.1, "decay": 0}
    method = randjax.make("evosax/open_es", population_size=4000, learning_rate=0.5, **options)
    batch, state = method.ask(KEY, method.init(KEY, np.zeros(2)))
    assert np.std(batch.x) == pytest.approx(0.1, rel=0.05)
    # These values spread over 1 to 2, so their unit is 1.
    state, _ = method.tell(state, batch, batch.x @ np.float32([2, 0]))
    np.testing.assert_allclose(method.recommend(state), [-1, 0], atol=0.1)


@pytest.mark.parametrize(
    ("name", "options", "dim", "error", "message"),
    [
        ("snes", {"std": 1}, 2, TypeError, "Did you mean 'std_init'|Choose from.*std_init"),
        ("snes", {"std_init": -1}, 2, ValueError, "std_init must be above 0"),
        ("snes", {"elite_ratio": 2}, 2, ValueError, "elite_ratio must be in"),
        ("open_es", {"optimizer": "adan"}, 2, ValueError, "Did you mean 'adam'"),
        ("open_es", {"population_size": 7}, 2, ValueError, "population_size=7.*must be even"),
        ("cma_es", {}, 50_000, ValueError, "use 'evosax/sep_cma_es'"),
        ("lm_ma_es", {}, 3, ValueError, "at least 12 dimensions"),
    ],
)
def test_bad_settings_are_refused_before_any_evaluation(name, options, dim, error, message):
    with pytest.raises(error, match=message):
        randjax.make(f"evosax/{name}", **options).init(KEY, np.zeros(dim))
