"""Sizes that cannot fit are refused, or capped, before anything is allocated."""

import resource
from pathlib import Path

import jax
import numpy as np
import pytest

import randjax
from randjax.checks import sizes
from randjax.drivers.plan import Arguments, make_plan

KEY = jax.random.key(0)


def minimize(x0=(0.0, 0.0), **options):
    box = randjax.BlackBox(lambda x: pytest.fail("It was called."))
    return randjax.minimize(box, x0, **{"key": KEY, "budget": 20, "method": "matyas"} | options)


@pytest.fixture
def ulimit(monkeypatch):
    """The process believes that `ulimit -v` leaves it two more gigabytes."""
    if not (statm := Path("/proc/self/statm")).exists():
        pytest.skip("Only Linux tells the address space in use.")
    limit = int(statm.read_text().split()[0]) * resource.getpagesize() + 2 * 10**9
    limits = {resource.RLIMIT_AS: limit}
    monkeypatch.setattr(
        resource, "getrlimit", lambda kind: (limits.get(kind, resource.RLIM_INFINITY),) * 2
    )


@pytest.mark.parametrize(
    ("start", "message"),
    [
        (lambda: minimize(budget=10**9, history=10**9), "Lower history"),
        (lambda: minimize(np.zeros(10**4), budget=10**6, history=10**6), "Lower history"),
        (lambda: minimize(method=randjax.CMAES(population_size=10**9)), "Lower population_size"),
        (lambda: minimize(method=randjax.RandomSearch(batch_size=10**8)), "Lower batch_size"),
        (lambda: minimize(method=randjax.make("auto", workers=10**9)), "Lower workers"),
        (lambda: randjax.TrustRegion(batch_size=10**9).init(KEY, [0, 0]), "Lower batch_size"),
        (lambda: minimize(np.zeros(10**7), method="auto"), "10,000,000 dimensions.*spsa"),
        (lambda: minimize(np.zeros(10**7), method="cma_es"), "10,000,000 dimensions.*spsa"),
        (lambda: randjax.Choice(range(10**9)), "Make it an Integer"),
        (lambda: randjax.compare("matyas", "sphere", seeds=2 * 10**7, budget=10), "Lower seeds"),
        (lambda: randjax.compare("cma_es", "sphere", dims=10**7, seeds=1), "spsa"),
    ],
)
def test_what_cannot_fit_is_refused_with_its_size(ulimit, start, message):
    with pytest.raises(ValueError, match=message) as refusal:
        start()
    assert refusal.match(r"[\d.]+ [GT]B, and there is [\d.]+ [MG]B of memory")


def test_a_batch_that_the_counters_cannot_hold_is_refused_on_any_machine(monkeypatch):
    monkeypatch.setattr(sizes, "available_memory", lambda: np.inf)
    with pytest.raises(ValueError, match="beyond the limit of 100,000,000"):
        minimize(method=randjax.CMAES(population_size=10**9))


def test_history_and_workers_are_capped():
    given = Arguments([0.0, 0.0], KEY, 20, "auto", history=10**9)
    plan = make_plan(given, sign=1, deterministic=False, seeded=False)
    assert plan.marks.tolist() == list(range(1, 21))
    assert plan.for_workers(10**9).algorithm.workers == 1024
