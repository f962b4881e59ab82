"""Tikhomirov's method: its guarantee, its order of evaluations, and its balls."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import randjax
from randjax import sampling
from randjax.algorithms.shared.ball import uniform_in_ball
from randjax.theory import tikhomirov_plan

KEY = jax.random.key(0)
NAMES = "dim exponent c1 c2 radius accuracy confidence noise_density noise_width u q gamma"
ROWS = [
    dict(zip(NAMES.split(), row, strict=True))
    for row in [
        (1, 1, 1, 1, 1, 0.2, 0.9, 1, 1, 0.5, 0.5, 0.5),
        (2, 2, 1, 1, 1, 0.3, 0.9, 5, 0.2, 0.5, 0.8, 0.8),
        (1, 2, 1, 2, 2, 0.3, 0.95, 2, 0.5, 0.4, 0.7, 0.75),
    ]
]
PLAN = tikhomirov_plan(**ROWS[0])


def success_rate(row, noise, seeds=1000, **options):
    plan = tikhomirov_plan(**row)
    method = randjax.Tikhomirov(plan=plan, **options)

    def objective(x, key):
        r = jnp.linalg.norm(x)
        height = row["c1"] + (row["c2"] - row["c1"]) * jnp.sin(5 / r) ** 2
        return height * r ** row["exponent"] + noise(key)

    def run(key):
        x0 = row["radius"] * jnp.eye(row["dim"])[0]
        return randjax.minimize(objective, x0, key=key, budget=plan.evaluations, method=method)

    result = jax.vmap(run)(jax.random.split(KEY, seeds))
    assert (result.evaluations == plan.evaluations).all()
    return np.mean(np.linalg.norm(result.x, axis=1) <= row["accuracy"])


@pytest.mark.parametrize("row", ROWS)
def test_plans_keep_their_guarantee(row):
    assert success_rate(row, lambda key: -row["noise_width"] * sampling.uniform(key)) >= 0.99


@pytest.mark.optimised
def test_gaussian_noise_voids_the_guarantee():
    row = ROWS[1] | {"accuracy": 0.01}
    options = {"seeds": 14, "batch_size": 173}

    def gaussian(key):
        return 0.2 / 12**0.5 * sampling.normal(key)

    row |= {"u": None, "q": None, "gamma": None}
    assert success_rate(row, lambda key: -0.2 * sampling.uniform(key), **options) == 1
    assert success_rate(row, gaussian, **options) < 0.15


@pytest.mark.parametrize(("score", "batch_size"), [("best", 1), ("mean", 7)])
def test_stages_follow_the_paper(score, batch_size):
    calls = []

    def objective(x, rng):
        # Rounding makes ties.
        calls.append((x.item(), np.round(4 * abs(x.item())) - rng.integers(2)))
        return calls[-1][1]

    method = randjax.Tikhomirov(plan=PLAN, score=score, batch_size=batch_size)
    box = randjax.BlackBox(objective)
    result = randjax.minimize(box, [1.0], key=KEY, budget=5000, method=method, confirm=0)
    assert len(calls) == 800
    assert result.status == randjax.Status.CONVERGED

    incumbent = 1.0
    for radius, repeats in zip(PLAN.radii, PLAN.repeats, strict=True):
        stage, calls = calls[: 40 * repeats], calls[40 * repeats :]
        values = {x: [y for point, y in stage if point == x] for x, _ in stage}
        assert [len(measured) for measured in values.values()] == [repeats] * 40
        assert stage[0][0] == incumbent
        assert 0.8 * radius < max(abs(x - incumbent) for x in values) <= radius
        incumbent = min(values, key=lambda x: (min if score == "best" else sum)(values[x]))
    assert result.x.item() == incumbent


@pytest.mark.parametrize("p", [1, 2, 500, np.inf])
def test_points_are_uniform_in_the_ball(p):
    points = np.asarray(uniform_in_ball(KEY, 5000, 3, p, jnp.float32), float)
    assert stats.kstest(np.linalg.norm(points, p, axis=1) ** 3, "uniform").pvalue > 0.01
    cube = np.random.default_rng(0).uniform(-1, 1, (30_000, 3))
    rejection = cube[np.linalg.norm(cube, p, axis=1) <= 1]
    assert stats.ks_2samp(points[:, 0], rejection[:, 0]).pvalue > 1e-3


def test_without_a_plan_only_noise_brings_repeats():
    def run(sigma):
        def objective(x, key):
            return jnp.sum(x**2) + sigma * sampling.normal(key)

        return randjax.minimize(objective, [3, 4], key=KEY, budget=4000, method="tikhomirov")

    result = jax.vmap(run)(jnp.array([0, 0.1]))
    clean, noisy = result.state.method.stage.repeats
    assert clean == 1 < noisy
    assert (np.sum(result.x**2, axis=1) < np.array([1e-20, 0.1])).all()


def test_a_plan_with_no_stage_keeps_the_start():
    method = randjax.Tikhomirov(plan=tikhomirov_plan(**ROWS[0] | {"accuracy": 2}))
    result = randjax.minimize(jnp.sum, [1.0], key=KEY, budget=10, method=method)
    assert (result.x.item(), result.success) == (1, True)


@pytest.mark.parametrize(
    ("options", "x0", "message"),
    [
        ({"plan": PLAN}, [1], "costs 800 evaluations"),
        ({"plan": PLAN}, [1, 2], "dim=2"),
        ({"plan": tikhomirov_plan(**ROWS[1] | {"dim": 30})}, [0] * 30, "largest budget"),
        ({"plan": (1, 2)}, [1], "tikhomirov_plan"),
        ({"norm": 0.5}, [1], "at least 1"),
        ({"score": "maen"}, [1], "Did you mean 'mean'"),
    ],
)
def test_bad_options_are_named(options, x0, message):
    with pytest.raises(ValueError, match=message):
        randjax.minimize(jnp.sum, x0, key=KEY, budget=799, method=randjax.Tikhomirov(**options))
