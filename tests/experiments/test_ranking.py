"""The verdict and the profiles, against SciPy, worked examples and simulated truth."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from randjax import plots
from randjax.experiments.analysis.strata import Strata
from randjax.experiments.presentation.verdict import verdict


def from_one(finals):
    """Runs that start at a regret of 1."""
    return np.stack([np.ones(len(finals)), finals], axis=1)


def curve(ax, label):
    (line,) = [line for line in ax.lines if line.get_label() == label]
    return dict(line.get_xydata().tolist())


def test_ranks_scores_and_chances_are_scipys(fabricate):
    digits = np.random.default_rng(0).uniform(0, 5, (3, 4, 10)) + np.array([0, 2, 1])[:, None, None]
    scores = {
        (m, p, 3): from_one(10 ** -digits[i, j])
        for i, m in enumerate("abc")
        for j, p in enumerate("pqrs")
    }
    results = fabricate(scores, [1, 9])
    table, runs = results.ranking(), digits.reshape(3, 40)[[1, 2, 0]]
    assert table.method.tolist() == ["b", "c", "a"]
    np.testing.assert_allclose(table.score, stats.trim_mean(runs / 8, 0.25, axis=1))
    friedman = 12 * 40 / (3 * 4) * np.sum((table.mean_rank - 2) ** 2)
    assert friedman == pytest.approx(stats.friedmanchisquare(*runs).statistic)
    np.testing.assert_allclose(table.beats_next, [*np.mean(runs[:2] > runs[1:], axis=1), np.nan])
    chances = results.head_to_head().set_index(["method", "rival"]).probability
    assert chances["a", "b"] == pytest.approx(np.mean(runs[2] > runs[0]))
    assert results.ranking(evaluations=8).mean_rank.tolist() == [2, 2, 2]


def test_with_independent_cases_the_interval_is_scipys_stratified_bootstrap():
    samples = list(np.random.default_rng(1).exponential([[1], [2], [5]], (3, 400)))
    strata = Strata([np.arange(400) + 400 * i for i in range(3)], 0.95)

    def pooled(*parts, axis):
        return stats.trim_mean(np.concatenate(parts, axis), 0.25, axis)

    theirs = stats.bootstrap(samples, pooled, n_resamples=2000, method="percentile", rng=0)
    _, *ours = strata.interquartile_mean(samples)
    assert ours == pytest.approx(theirs.confidence_interval, abs=0.3 * theirs.standard_error)


@pytest.mark.parametrize("seeds", [5, 30])
def test_intervals_cover_the_truth_when_a_seed_is_lucky_in_every_case(seeds):
    rng, offsets = np.random.default_rng(seeds), np.linspace(-1, 1, 6)[:, None]
    samples = offsets + rng.normal(size=(500, 1, seeds)) + 0.5 * rng.normal(size=(500, 6, seeds))
    strata = Strata([np.arange(seeds)] * 6, 0.9)
    for statistic in (strata.mean, strata.interquartile_mean):
        covered = np.mean([low <= 0 <= high for _, low, high in map(statistic, samples)])
        assert 0.86 < covered < 0.95


def test_very_many_seeds_get_the_interval_of_their_full_number():
    samples = np.random.default_rng(2).normal(size=(2, 100_000))
    _, low, high = Strata([np.arange(100_000)] * 2, 0.95).mean(samples)
    assert high - low == pytest.approx(2 * 1.96 / 200_000**0.5, rel=0.12)


@given(st.lists(st.sets(st.integers(0, 9), min_size=2), min_size=1, max_size=4))
def test_each_case_keeps_its_weight_whatever_its_seeds(seeds):
    strata = Strata([np.array(sorted(own)) for own in seeds], 0.95)
    constants = [np.full(len(own), float(i)) for i, own in enumerate(seeds)]
    for statistic in (strata.mean, strata.interquartile_mean):
        assert statistic(constants) == pytest.approx([(len(seeds) - 1) / 2] * 3, abs=1e-9)


def test_solved_runs_tie_failed_runs_lose_and_lone_cases_are_left_out(fabricate):
    finals = {"exact": [0, 0], "nearly": [1e-12, 1e-9], "lost": [np.nan, 0.5]}
    scores = {(method, "p", 3): from_one(own) for method, own in finals.items()}
    results = fabricate(scores | {("lost", "q", 3): from_one([0, 0])}, [1, 9])
    table = results.ranking()
    assert table.mean_rank.tolist() == [1.5, 1.5, 3]
    assert table.score.tolist() == pytest.approx([1, 1, np.log10(2) / 16])
    assert table.beats_next[0] == 0.5
    assert "Left out: 1 case" in verdict(results)[0]


@given(st.floats(1e-20, 1), st.floats(-1e3, 1e3))
def test_the_verdict_does_not_depend_on_small_units_or_an_unknown_offset(fabricate, unit, offset):
    finals = {"a": [0, 0.25, 2**-10], "b": [0.5, 0.125, 0.5]}
    plain, *others = (
        fabricate(
            {(m, "p", 3): gain * from_one(f) + shift for m, f in finals.items()},
            [1, 9],
            optimum_known=known,
        ).ranking()[["mean_rank", "score"]]
        for gain, shift, known in [(1, 0, True), (unit, 0, True), (1, offset, False)]
    )
    for other in others:
        np.testing.assert_allclose(other, plain, rtol=1e-6)


@pytest.mark.parametrize(
    ("seeds", "words"),
    [(1, "One seed cannot show"), (3, "No clear winner"), (12, "a ranks first of 2 methods. It")],
)
def test_winning_every_run_is_a_verdict_only_with_enough_runs(fabricate, seeds, words):
    scores = {("b", "p", 3): from_one([0.2] * seeds), ("a", "p", 3): from_one([0.1] * seeds)}
    assert words in verdict(fabricate(scores, [1, 9]))[0]


def test_the_verdict_names_a_noise_with_another_winner(fabricate):
    noises = {"none": 0.1, "low": 0.1, "high": 0.3}
    scores = {("a", "p", 3, k): from_one([v] * 12) for k, v in noises.items()}
    scores |= {("b", "p", 3, k): from_one([0.2] * 12) for k in noises}
    results = fabricate(scores, [1, 9])
    assert "With noise high, b clearly ranks first." in verdict(results)[0]
    assert results.ranking(noise="high").method.tolist() == ["b", "a"]


def test_profiles_match_a_worked_example(fabricate):
    scores = {
        ("a", "p", 1): [[10, 0.5, 0.5, 0.5]],  # solved at 4, which is 2 simplex gradients
        ("b", "p", 1): [[10, 9, 1, 5]],  # at 12: 6
        ("a", "q", 3): [[1, 1, 1, 0.2]],  # never
        ("b", "q", 3): [[1, 1, 1, 0.1]],  # at 40: 10
    }
    results = fabricate(scores, [1, 4, 12, 40])
    ax = plots.data_profile(results, tolerance=0.1)
    assert curve(ax, "a") == {1: 0, 2: 0.5, 6: 0.5, 10: 0.5, 20: 0.5}
    assert curve(ax, "b") == {1: 0, 2: 0, 6: 0.5, 10: 1, 20: 1}
    ax = plots.performance_profile(results, tolerance=0.1)
    assert curve(ax, "a") == {1: 0.5, 3: 0.5, 6: 0.5}
    assert curve(ax, "b") == {1: 0.5, 3: 1, 6: 1}


def test_targets_per_dimension_have_a_band_of_the_binomial_width(fabricate):
    lucky = np.arange(100)[:, None] < 50
    scores = {("m", "p", 2): np.where(lucky, [5, 0, 0], 5), ("m", "p", 4): [[5, 5, 0]] * 100}
    ax = plots.targets(fabricate(scores, [4, 8, 16]), levels=[1], per_dim=True)
    assert curve(ax, "m") == {1: 0, 2: 0, 4: 0.75, 8: 0.75}
    band = ax.collections[0].get_paths()[0].vertices
    assert np.ptp(band[band[:, 0] == 8, 1]) == pytest.approx(1.96 * 0.05, rel=0.15)
    assert ax.get_xlabel() == "evaluations / d"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.ranking(), "No problem was run by all"),
        (lambda r: r.ranking(methods="a", evaluations=10), "at most the budget, 9"),
        (lambda r: r.ranking(noise="loud"), "Unknown noise 'loud'"),
        (lambda r: plots.data_profile(r, methods="a", tolerance=3), "tolerance must be between"),
        (lambda r: plots.recorded(r, "step_size"), "See record="),
    ],
)
def test_bad_options_are_named(fabricate, call, message):
    with pytest.raises(ValueError, match=message):
        call(fabricate({("a", "p", 3): [[2, 1]], ("b", "q", 3): [[2, 1]]}, [1, 9]))
