"""A single run keeps what it has found. Answers are judged by their true values."""

import importlib
from pathlib import Path

import jax
import numpy as np
import pytest

import randjax

OVEN_START = np.array([60.0, 7, 300])
OVEN_BOUNDS = np.array([20.0, 4, 100]), np.array([90.0, 10, 800])


def minimize(fn, x0, seed, **settings):
    return randjax.minimize(randjax.BlackBox(fn), x0, key=jax.random.key(seed), **settings)


def cosines(x):
    return -np.cos(x) @ np.cos(np.roll(x, 1))


def search_cosines(method, period, seed):
    """The answer, and every point that was evaluated."""
    rng, seen = np.random.default_rng(seed), []

    def noisy(x):
        seen.append(np.array(x))
        return cosines(x) + 0.1 * rng.standard_normal()

    x0 = rng.uniform(-3, 3, 6)
    start = x0 if period is None else randjax.Real(x0, lower=-np.pi, period=period)
    return minimize(noisy, start, seed, budget=600, method=method).x, seen


@pytest.mark.parametrize("period", [None, 2 * np.pi], ids=["plain", "period"])
@pytest.mark.parametrize("method", ["auto", "trust_region"])
def test_a_noisy_periodic_function_is_minimised_without_straying(method, period):
    for seed in range(4):
        answer, seen = search_cosines(method, period, seed)
        # The minimum is -6 and the local ones are -2. The noise's deviation is 0.1.
        assert cosines(answer) < -1.7, seed
        assert cosines(answer) < min(map(cosines, seen)) + 0.5, seed
        assert np.abs(seen).max() < 1000, seed


@pytest.mark.parametrize("angles", ["plain", "period"])
def test_a_circuit_ends_within_twice_the_gap_of_calibrated_spsa(angles, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks" / "failures")
    circuit = importlib.import_module("circuit")
    cases = [circuit.Case(start, angles, seed=0) for start in circuit.STARTS]
    # Random angles are 7 above the ground state, and SPSA with a = 1 and c = 0.3 ends 0.12 above.
    assert np.mean([circuit.run(randjax.make("auto"), case) for case in cases]) < 2 * 0.12


def oven(x):
    return 90 * np.exp(-np.sum(((x - [72, 6.2, 520]) / [25, 2.5, 500]) ** 2))


def study_oven(errors, seed, *, size, workers=1):
    """The result of 30 trials in rounds of `size`, and the points that were tried."""
    settings = {"budget": 30, "bounds": OVEN_BOUNDS, "workers": workers, "maximize": True}
    study, tried = randjax.Study(OVEN_START, key=jax.random.key(seed), **settings), []
    while not study.done:
        for trial in [study.ask() for _ in range(size) if not study.done]:
            study.tell(trial, round(oven(trial.x) + errors[trial.number - 1], 1))
            tried.append(trial.x)
    return study.result(), np.array(tried)


@pytest.mark.parametrize("workers", [5, 1])
def test_six_rounds_of_five_trials_beat_random_search(workers):
    yields = []
    for seed in range(8):
        errors = np.random.default_rng(seed).standard_normal(30)
        result, tried = study_oven(errors, seed, size=5, workers=workers)
        yields.append(oven(result.x))
        # A trial that a rig cannot tell from the start is wasted, unless it is a replication.
        moves = np.max(np.abs(tried[:10] - OVEN_START) / np.ptp(OVEN_BOUNDS, axis=0), axis=1)
        assert np.all((moves == 0) | (moves > 1e-3)), seed
    # The start yields 53, random search 81 and TPE 85. A mean of eight runs is good to about 1.5.
    assert np.mean(yields) > 83


def test_readings_that_tie_by_chance_do_not_end_the_search():
    yields = []
    for seed in range(4):
        errors = np.random.default_rng(seed).standard_normal(30)
        errors[3] = errors[2]
        result, _ = study_oven(errors, seed, size=1)
        assert result.improved, seed
        yields.append(oven(result.x))
    assert min(yields) > 85
    assert np.mean(yields) > 88


def test_an_optimum_on_the_edge_of_a_nan_region_is_found_about_as_well_as_by_cma_es():
    centre = np.full(5, 2 / np.sqrt(5))

    def gap(x):
        return np.sum((x - centre) ** 2) - 1 if x @ x <= 1 else np.nan

    def median_gap(method):
        runs = (minimize(gap, np.zeros(5), seed, budget=500, method=method) for seed in range(5))
        return np.median([gap(result.x) for result in runs])

    assert median_gap("auto") < 4 * median_gap("cma_es")
