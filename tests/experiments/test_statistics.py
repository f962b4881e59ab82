import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from randjax.experiments.analysis import statistics

INF, NAN = np.inf, np.nan


def coverage(intervals, truth):
    return np.mean([low <= truth <= high for _, low, high in intervals])


@pytest.mark.parametrize(("count", "level"), [(32, 0.95), (257, 0.95), (256, 0.8)])
def test_the_median_interval_covers_a_lognormal_median(count, level):
    samples = np.random.default_rng(count).lognormal(0, 2, (2000, count))
    covered = coverage([statistics.median_interval(s, level) for s in samples], 1.0)
    assert level - 0.03 < covered < level + 0.035


def test_the_exact_median_interval_is_scipys_bootstrap():
    sample = np.random.default_rng(0).exponential(size=51)
    theirs = stats.bootstrap((sample,), np.median, n_resamples=50_000, method="percentile", rng=0)
    assert statistics.median_interval(sample, 0.95)[1:] == tuple(theirs.confidence_interval)


def test_the_resampled_interval_is_scipys_bootstrap():
    sample = np.random.default_rng(3).exponential(size=200)
    theirs = stats.bootstrap((sample,), np.mean, method="percentile", rng=0)
    _, *ours = statistics.bootstrap(sample[:, None], lambda rows: rows.mean(axis=(-2, -1)), 0.95)
    assert ours == pytest.approx(theirs.confidence_interval, abs=0.25 * theirs.standard_error)


def test_the_running_time_interval_covers_the_truth():
    # Success with chance 0.6 at a mean cost of 300, else all 1,000: ERT = 300 + 1000·0.4/0.6.
    rng = np.random.default_rng(1)
    success = rng.random((300, 64)) < 0.6
    samples = np.stack([np.where(success, rng.uniform(0, 600, success.shape), 1000), success], -1)
    found = [statistics.bootstrap(s, statistics.expected_running_time, 0.9) for s in samples]
    assert 0.85 < coverage(found, 300 + 1000 * 0.4 / 0.6) < 0.95


@pytest.mark.parametrize("average", ["median", "mean"])
def test_the_exponent_interval_covers_the_truth(average):
    marks = np.array([100, 300, 1000])
    samples = np.random.default_rng(2).lognormal(0, 0.5, (200, 48, 3)) * marks**-0.75
    found = [statistics.exponent(s, marks, average, 0.9) for s in samples]
    assert 0.84 < coverage(found, -0.75) < 0.97


def test_a_huge_sample_gets_the_interval_of_its_full_size():
    sample = np.random.default_rng(3).normal(size=(200_000, 1))
    _, low, high = statistics.bootstrap(sample, lambda s: s.mean(axis=(-2, -1)), 0.95)
    assert high - low == pytest.approx(2 * 1.96 / 200_000**0.5, rel=0.12)


@given(st.lists(st.floats(-1e30, 1e30), min_size=2, max_size=40), st.integers(0, 40))
def test_failures_only_raise_the_median_and_never_make_it_nan(values, failures):
    plain = statistics.median_interval(np.array(values), 0.95)
    spoilt = statistics.median_interval(np.array(values + [INF] * failures), 0.95)
    assert plain.value == pytest.approx(np.median(values), abs=1e-12 * max(map(abs, values)))
    assert spoilt.low <= spoilt.value <= spoilt.high
    assert spoilt.value >= plain.value


def test_holm_matches_a_worked_example():
    adjusted = statistics.holm(np.array([0.01, 0.04, 0.03, 0.005]))
    np.testing.assert_allclose(adjusted, [0.03, 0.06, 0.06, 0.02])


def test_the_summary_counts_a_failed_run_as_the_worst(fabricate):
    regrets = [[1, 0.005, 0.001], [1, 0.5, 0.002], [1, 0.5, 0.3], [1, 0.001, NAN], [1, 0.4, 0.4]]
    results = fabricate({("m", "p", 3): regrets}, [1, 10, 100])
    row = results.summary(target=0.01).iloc[0]
    assert (row.runs, row.failed, row.q25, row["median"], row.q75) == (5, 1, 0.002, 0.3, 0.4)
    assert (row.success_rate, row.ert) == (0.4, (10 + 100 + 3 * 100) / 2)
    assert (row.success_rate_low, row.success_rate_high) == pytest.approx((0.1176, 0.7693), 1e-3)
    assert results.summary(target=1e-9).ert[0] == INF
    assert results.summary(target={"p": 0.5}).success_rate[0] == 0.8
    assert results.failures[["failed", "first_seed"]].to_numpy().tolist() == [[1, 3]]


def test_the_exponent_is_fitted_to_the_last_decade(fabricate):
    marks = np.array([1, 10, 100, 300, 1000])
    results = fabricate({("m", "p", 3): [np.minimum(1, (marks / 100) ** -0.8)] * 2}, marks.tolist())
    assert results.summary().exponent[0] == pytest.approx(-0.8)
    assert results.exponents(start=1).exponent[0] > -0.4


def test_pairing_finds_a_shift_that_the_spread_between_seeds_hides(fabricate):
    base = np.random.default_rng(4).lognormal(0, 3, (20, 1))
    better = 0.9 * base
    better[0], better[1] = base[0], NAN
    results = fabricate({("old", "p", 3): base, ("new", "p", 3): better}, [50])
    row = results.paired().iloc[0]
    assert (row.method, row.baseline, row.wins, row.ties, row.losses) == ("new", "old", 18, 1, 1)
    assert (row.ratio_low, row.ratio, row.ratio_high) == pytest.approx((0.9, 0.9, 0.9))
    assert row.difference_high < 0
    assert row.p_value == pytest.approx(2 * 20 / 2**19)
    assert results.paired(baseline="new").ratio[0] == pytest.approx(1 / 0.9)


def test_without_an_optimum_values_are_reported(fabricate):
    results = fabricate({("m", "p", 3): [[5, -2], [5, -4]]}, [1, 10], optimum_known=False)
    row = results.summary().iloc[0]
    assert (row.measure, row["median"], row.failed) == ("value", -3, 0)
    assert row[["success_rate", "ert", "exponent"]].isna().all()
    assert results.summary(target=-3).success_rate[0] == 0.5
    assert np.isnan(results.summary(measure="regret")["median"][0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.summary(confidence=95), "confidence must be between"),
        (lambda r: r.summary(measure="regert"), "Did you mean 'regret'"),
        (lambda r: r.summary(target=NAN), "target must be a finite"),
        (lambda r: r.summary(target={"q": 1}), "Unknown problem 'q'"),
        (lambda r: r.paired(baseline="n"), "Unknown baseline 'n'"),
        (lambda r: r.exponents(start=10), "fewer than two"),
    ],
)
def test_bad_options_are_named(fabricate, call, message):
    with pytest.raises(ValueError, match=message):
        call(fabricate({("m", "p", 3): [[2, 1]]}, [1, 10]))


@pytest.mark.parametrize(("successes", "count"), [(0, 3), (7, 20), (32, 32)])
def test_wilsons_interval_is_scipys(successes, count):
    theirs = stats.binomtest(successes, count).proportion_ci(0.9, "wilson")
    assert statistics.proportion(successes, count, 0.9)[1:] == pytest.approx(tuple(theirs))


def test_touching_the_target_is_not_ending_at_it(fabricate):
    regrets = [[1, 0.001, 0.5], [1, 0.001, 0.001], [1, 0.001, 0.3], [1, 1, 1]]
    row = fabricate({("m", "p", 3): regrets}, [1, 10, 100]).summary(target=0.01).iloc[0]
    assert (row.final_rate, row.success_rate) == (0.25, 0.75)


@given(st.integers(-7, 12), st.integers(1, 6), st.integers(0, 99))
def test_most_methods_reach_the_default_target_and_would_miss_a_finer_one(
    fabricate, power, count, seed
):
    finals = 10.0**power * np.random.default_rng(seed).lognormal(3, 1, (count, 5, 1))
    results = fabricate({(f"m{i}", "p", 3): own for i, own in enumerate(finals)}, [9])
    (target,) = results.summary().target.unique()
    assert float(f"{target:.0e}") == target
    assert (results.summary().final_rate > 0.5).mean() > 0.5
    assert (
        np.median(finals, axis=1) <= target - 10 ** np.floor(np.log10(0.99 * target))
    ).mean() <= 0.5


def test_a_slow_starter_is_flagged_as_bent_and_a_noisy_power_law_is_not(fabricate):
    marks = np.geomspace(100, 1000, 9).round()
    noise = np.random.default_rng(5).lognormal(0, 0.5, (32, 9))
    curves = {"steady": (marks / 100) ** -1, "late": np.minimum(1e4, 1e4 * (marks / 400) ** -6)}
    results = fabricate({(k, "p", 3): c * noise for k, c in curves.items()}, marks.tolist())
    table = results.exponents()
    assert table.exponent[1] < table.exponent[0]
    assert table.bent.tolist() == [False, True]
