"""With no `scale`, the fitted `spsa` finds each coordinate's unit."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import randjax
from randjax import sampling

KEY = jax.random.key(0)
BOWL, DECAY, NEWSVENDOR, WALL, CLIFF = range(5)
MINIMUM = np.float32([2, -5, 1])
# Where the chance that the demand 0.2·Weibull(2) is higher equals cost over price, 4/8.
BEST_ORDER = 0.2 * np.sqrt(np.log(2))


def value(u, shape, demand):
    t, z = jnp.linspace(0, 6, 25), u - MINIMUM
    decay = jnp.mean((u[2] + u[1] * jnp.exp(-u[0] * t) - 300 - 900 * jnp.exp(-0.7 * t)) ** 2)
    newsvendor = 4 * u[0] - 8 * jnp.minimum(u[0], demand)
    bowl, wall = jnp.sum(z**2), jnp.sum(jnp.exp(z) - z - 1)
    return jnp.stack([bowl, decay, newsvendor, wall, jnp.where(z[0] < -0.05, 1e6, bowl)])[shape]


@jax.jit
def _solve(shape, sigma, start, unit, lower, upper):
    def objective(x, key):
        noise_key, demand_key = sampling.split(key)
        demand = 0.2 * jnp.sqrt(-jnp.log1p(-sampling.uniform(demand_key)))
        return value(x / unit, shape, demand) + sigma * sampling.normal(noise_key)

    def run(key):
        options = {"method": "spsa", "bounds": (lower, upper), "confirm": 0}
        result = randjax.minimize(objective, start * unit, key=key, budget=1000, **options)
        u = result.x / unit
        return (u, value(u, shape, 0), result.state.method.c), result.state.evaluations

    # A count that differed between seeds would be refused here, and would make every step slow.
    return jax.vmap(run, out_axes=(0, None))(jax.random.split(KEY, 32))[0]


def solve(shape, start, unit=1, sigma=0, lower=-np.inf, upper=np.inf):
    """For 32 seeds: the answer in the objective's own units, its value, and the radii."""
    vectors = (np.broadcast_to(np.float32(v), 3) for v in (start, unit, lower, upper))
    return tuple(map(np.asarray, _solve(shape, np.float32(sigma), *vectors)))


@given(
    decades=st.lists(st.integers(-8, 8), min_size=3, max_size=3),
    start=st.sampled_from([(0, 0, 0), (1, 1, 1.5)]),
)
def test_a_bowl_is_solved_in_any_units(decades, start):
    assert solve(BOWL, start, 10.0 ** np.array(decades))[1].max() < 1e-6


@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("unit", [1, 1e-8, 1e8, (1e-8, 1, 1e6)])
def test_and_under_noise(start, unit):
    assert solve(BOWL, start, unit, sigma=0.01)[1].max() < 1e-3


@pytest.mark.parametrize("width", [1e6, 1e20, np.finfo(np.float32).max])
def test_loose_bounds_are_as_none(width):
    free, boxed = (solve(BOWL, (1, 1, 1.5), sigma=0.1, lower=-w, upper=w) for w in (np.inf, width))
    np.testing.assert_allclose(boxed[0], free[0], atol=1e-3)


@pytest.mark.parametrize("sigma", [0, 0.01])
def test_a_small_start_does_not_prove_a_small_scale(sigma):
    assert solve(BOWL, 1e-7, sigma=sigma)[1].max() < 1e-3


def test_a_fair_guess_stands_when_noise_hides_the_curvature():
    _, values, radii = solve(BOWL, (0.01, -4, 1), sigma=1)
    np.testing.assert_allclose(radii / radii[:, :1], [[1, 4, 1]] * 32, rtol=1e-5)
    assert values.max() < 0.5


def test_a_decay_is_fitted_in_its_own_units():
    assert solve(DECAY, (0.5, 800, 350), unit=(1e-15, 1, 1))[1].max() < 0.1  # from 12,000


def test_a_first_step_that_overflows_is_taken_back():
    assert solve(WALL, 0, unit=(1e-8, 1, 1e6))[1].max() < 0.2  # from 144


def test_a_probe_beyond_a_cliff_does_not_end_the_descent():
    assert solve(CLIFF, (4, -2, 5))[1].max() < 1e-3  # from 29


@pytest.mark.parametrize(("unit", "share"), [(1, 0.95), (1e-5, 0.75), (1e3, 0.75)])
def test_probes_narrow_to_find_a_minimum_beside_a_bound(unit, share):
    orders = solve(NEWSVENDOR, 0, unit, lower=0, upper=(np.inf, 0, 0))[0][:, 0]
    assert np.mean(abs(orders - BEST_ORDER) < 0.05) >= share
    assert np.median(orders) == pytest.approx(BEST_ORDER, abs=0.02)


@eqx.filter_jit
def trace(method, state, unit):
    """The batches of 100 steps on a bowl whose minimum is at `unit`, and the last state."""

    def step(state, key):
        batch, _ = method.ask(key, state)
        values = jnp.sum((batch.x / unit - 1) ** 2, axis=1)
        return method.tell(state, batch, values)[0], batch.x

    return jax.lax.scan(step, state, jax.random.split(KEY, 100))


def searching(batches):
    """The evaluations before the first pair that moves every coordinate, about another point."""
    stepping = np.all(batches[:, 0] != -batches[:, 1], axis=1)
    return 2 * int(np.argmax(stepping))


@pytest.mark.parametrize("unit", [1.0, 1e-6, 1e6])
def test_too_many_axes_for_the_budget_share_one_search(unit):
    method, start = randjax.SPSA(), np.zeros(41, np.float32)
    state, batches = trace(method, method.init(KEY, start, budget=200), jnp.float32(unit))
    assert searching(batches) <= (20 if unit == 1 else 60)
    assert np.mean((method.recommend(state) / unit - 1) ** 2) < 0.6


def test_a_tiny_budget_is_not_searched_and_a_short_batch_changes_nothing():
    method, start = randjax.SPSA(), np.zeros(41, np.float32)
    assert searching(trace(method, method.init(KEY, start, budget=15), jnp.float32(1))[1]) == 4

    state = method.init(KEY, start, budget=10_000)
    even, odd = (eqx.tree_at(lambda s: s.limit, state, jnp.int32(n)) for n in (10, 11))
    even, odd = (trace(method, cut, jnp.float32(1))[0] for cut in (even, odd))
    assert odd.evaluations == 11 and eqx.tree_equal(even.method, odd.method)


@pytest.mark.parametrize(
    ("options", "scale"), [({}, 1.0), ({"a": 0.1}, None), ({"c": 0.1}, None)], ids=str
)
def test_a_given_scale_or_gain_is_not_searched(options, scale):
    state = jax.eval_shape(lambda: randjax.SPSA(**options).init(KEY, np.zeros(2), scale=scale))
    assert type(state.method).__name__ == "ApproximationState"
