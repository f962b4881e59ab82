"""An outage stops a run and keeps its budget. A region where calls fail is no outage."""

import concurrent.futures
import threading
import warnings

import jax
import numpy as np
import pytest
from scipy import optimize

import randjax
from randjax import BlackBox, Status

pytestmark = pytest.mark.filterwarnings("ignore:The objective failed at")


def minimize(fn, folder, budget=100, method="matyas", **options):
    box = BlackBox(fn, on_error="nan", **options)
    settings = {"budget": budget, "method": method, "checkpoint": folder}
    return randjax.minimize(box, (1.0, 1.0), key=jax.random.key(0), **settings)


def licensed_until(last):
    def fn(x, evaluation):
        if np.max(evaluation) > last:
            raise ConnectionError("The licence has expired.")
        return np.sum(np.square(x), axis=-1)

    return fn


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize(("budget", "calls"), [(100, 12 + 20 + 1), (30, 30)])
def test_after_an_outage_the_run_goes_on_as_if_there_had_been_none(
    tmp_path, budget, calls, batched
):
    with pytest.warns(RuntimeWarning, match=r"(?s)outage.*not stored.*licence has expired"):
        stopped = minimize(licensed_until(12), tmp_path / "run", budget, batched=batched)
    stored = randjax.read_evaluations(tmp_path / "run")
    assert stopped.status == Status.STOPPED and not stopped.success
    assert stopped.evaluations <= calls
    assert stored["evaluation"].tolist() == list(range(1, 13))
    for name in ("run", "undisturbed"):
        assert minimize(licensed_until(budget), tmp_path / name, budget, batched=batched).success
    repaired = randjax.read_evaluations(tmp_path / "run")
    assert len(repaired) == budget
    assert repaired.equals(randjax.read_evaluations(tmp_path / "undisturbed"))


def test_scipy_s_callers_are_told_of_an_outage():
    fn, numbers = licensed_until(12), iter(range(1, 101))
    options = {"maxfev": 100, "method": "matyas", "on_error": "nan"}
    with pytest.warns(RuntimeWarning, match="outage"):
        result = optimize.minimize(
            lambda x: fn(x, next(numbers)), (1, 1), method=randjax.scipy_method, options=options
        )
    assert (result.status, result.success) == (5, False) and "outage" in result.message


def test_a_slow_success_does_not_vouch_for_the_failures_that_overtook_it(tmp_path):
    overtaken, fn = threading.Event(), licensed_until(10)

    def slow(x, evaluation):
        if evaluation == 10:
            assert overtaken.wait(240)
        elif evaluation == 16:
            overtaken.set()
        return fn(x, evaluation)

    with concurrent.futures.ThreadPoolExecutor(2) as pool, pytest.warns(match="outage"):
        result = minimize(slow, tmp_path, 40, randjax.RandomSearch(batch_size=8), executor=pool)
    assert result.status == Status.STOPPED
    assert randjax.read_evaluations(tmp_path)["evaluation"].tolist() == list(range(1, 11))


@pytest.mark.parametrize("method", ["matyas", randjax.RandomSearch(batch_size=8)])
def test_a_region_that_always_fails_is_no_outage_and_is_replayed(tmp_path, method):
    calls = []

    def island(x):
        calls.append(x.tolist())
        if calls[-1] != calls[0]:
            raise ArithmeticError("The mesh is tangled.")
        return 1.0

    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*(outage|no longer asks)")
        result = minimize(island, tmp_path, method=method)
        assert result.success and result.evaluations == len(calls) > 60
        assert len(randjax.read_evaluations(tmp_path)) == len(calls)
        again = minimize(island, tmp_path, method=method)
    assert again.evaluations == result.evaluations == len(calls)
    assert calls[0] in calls[20:30]  # This is the first control.
