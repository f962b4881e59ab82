"""What a portfolio and a warm-up promise, shown with cheap members whose behaviour is known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import randjax
from randjax.algorithms.portfolio import turns

TRAP = np.array([7.0, 7.0])


class Stuck(randjax.Algorithm):
    """Asks for one bad point for ever, and never says that it has converged."""

    claim: randjax.Number = randjax.number(72.0)

    def start(self, key, task):
        return ()

    def propose(self, key, state, task):
        return jnp.asarray(TRAP, task.dtype)[None]

    def update(self, state, batch, values, task):
        return state

    def estimate(self, state, task):
        return jnp.asarray(TRAP, task.dtype), self.claim


def search(method, *, noise=0.0, budget=3000, seed=0, **options):
    """The result on a bowl about (1, 1), and every point that was evaluated."""
    rng, seen = np.random.default_rng(seed), []

    def bowl(x):
        seen.append(np.array(x))
        return np.sum((x - 1) ** 2) + noise * rng.normal()

    box, key = randjax.BlackBox(bowl), jax.random.key(seed)
    # Without confirmation, the core's selection cannot mend the portfolio's answer.
    result = randjax.minimize(box, [3, -2], key=key, budget=budget, method=method, **options)
    return result, np.array(seen)


def stuck_first(**options):
    return randjax.portfolio(Stuck(**options), "adaptive_matyas")


def test_a_member_that_has_stopped_gaining_loses_its_turn_and_fades_out():
    result, seen = search(stuck_first(), confirm=0)
    trapped = np.all(seen == TRAP, axis=1)
    assert trapped[:50].all() and not trapped[:150].all()
    assert np.mean(trapped[1500:]) < 0.25
    assert np.sum((result.x - 1) ** 2) < 1e-12


@pytest.mark.parametrize("seed", range(3))
def test_a_members_own_claim_is_no_evidence(seed):
    result, _ = search(stuck_first(claim=-1e9), noise=0.1, seed=seed, confirm=0)
    assert np.sum((result.x - 1) ** 2) < 0.3
    assert result.state.method.incumbent.leader == 1


def test_the_end_of_a_noisy_budget_belongs_to_the_leader():
    _, seen = search(stuck_first(claim=-1e9), noise=0.1, confirm=0)
    trapped = np.all(seen == TRAP, axis=1)
    assert trapped[300:1800].any() and not trapped[1820:].any()


@given(st.integers(0, 2**32 - 1), st.floats(-2, 2))
def test_the_rank_test_is_mann_and_whitneys(seed, shift):
    rng = np.random.default_rng(seed)
    new, old = rng.normal(shift, size=(2, 9)).astype(np.float32) - [[0], [shift]]
    reference = stats.mannwhitneyu(
        new[:7], old, use_continuity=False, alternative="less", method="asymptotic"
    )
    new[7:] = np.nan
    z = jax.jit(turns._z_score)(new, old)
    np.testing.assert_allclose(z, stats.norm.isf(reference.pvalue), atol=1e-4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: randjax.portfolio(), "needs methods"),
        (lambda: randjax.portfolio("matyas", favour=0.5), "favour"),
        (lambda: randjax.portfolio("matias"), "matyas"),
        (lambda: randjax.warm_up("matyas", share=2), "share"),
        (lambda: randjax.Auto(finish=1.5), "finish"),
        (lambda: randjax.CMAES(noise=True, population_size=2), "population_size"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def probe(fn, x0, budget=400, **options):
    seen = []
    box = randjax.BlackBox(lambda x: seen.append(np.array(x)) or fn(x))
    method, key = randjax.warm_up("adaptive_matyas"), jax.random.key(0)
    result = randjax.minimize(box, x0, key=key, budget=budget, method=method, **options)
    return result, np.array(seen)


def test_a_warm_up_lets_any_method_work_in_any_units():
    units = np.array([1e-6, 1e5])
    result, _ = probe(lambda x: np.sum((x / units - 1) ** 2), np.zeros(2))
    assert result.value < 1e-6
    assert np.all(abs(np.log10(result.state.method.scale / units)) < 2)


@pytest.mark.parametrize("seed", range(5))
def test_a_coordinate_that_shows_only_noise_keeps_its_guessed_scale(seed):
    rng = np.random.default_rng(seed)
    result, seen = probe(lambda x: (x[0] - 5) ** 2 + 0.01 * rng.normal(), np.ones(2))
    assert result.state.method.noise.stochastic
    assert result.state.method.scale[1] <= 1 and abs(seen[:, 1]).max() < 100


def estimate_after(pairs):
    noise = randjax.NoiseEstimate.unknown(jnp.float32)
    return jax.lax.scan(lambda it, pair: (it.with_repeat(*pair), None), noise, pairs)[0]


def test_repeats_tell_the_kinds_of_noise_apart():
    rng = np.random.default_rng(0)
    normal = rng.normal(size=(200, 40, 2)).astype(np.float32)
    outliers = np.where(rng.random(normal.shape) < 0.2, normal, 0)
    rounded = np.round(normal, 1)
    rounded[:, 0] = 1  # The first repeat ties by chance.
    estimate = jax.jit(jax.vmap(estimate_after))
    assert estimate(np.ones_like(normal)).exact.all()
    assert estimate(outliers).outliers.all()
    assert estimate(rounded).stochastic.all()
    # The geometric mean of |a - b| for standard normal values is exp(-γ/2).
    gaps = estimate(normal).gap
    np.testing.assert_allclose(stats.gmean(gaps), np.exp(-np.euler_gamma / 2), rtol=0.15)
