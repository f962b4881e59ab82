import pickle

import jax
import numpy as np
import pytest
from scipy import optimize

import randjax
from randjax import registry


def test_the_suite_is_the_papers():
    names = registry.lookup("suite", "more_wild").problems
    assert sorted(names) == [n for n in randjax.available("problem") if n.startswith("more_wild/")]
    dims = [registry.lookup("problem", name).check_dim() for name in names]
    assert (len(dims), min(dims), max(dims)) == (53, 2, 12)


# From Moré, Garbow and Hillstrom (1981).
@pytest.mark.parametrize(
    ("name", "start", "minimum"),
    [
        ("rosenbrock_good_start", 24.2, 0),
        ("powell_singular_good_start", 215, 0),
        ("bard_good_start", 41.6817, 8.21487e-3),
        ("jennrich_sampson", 4171.31, 124.362),
    ],
)
def test_starts_and_minima(name, start, minimum):
    problem = pickle.loads(pickle.dumps(registry.lookup("problem", f"more_wild/{name}")))
    instance = problem.instance(jax.random.key(0))
    assert instance.value(instance.x0) == pytest.approx(start, rel=1e-5)
    assert instance.minimum == pytest.approx(minimum, rel=1e-5)
    found = optimize.minimize(problem.fn.fn, instance.x0, method="Nelder-Mead", tol=1e-10)
    assert instance.regret(found.x) == pytest.approx(0, abs=1e-7)


@pytest.mark.filterwarnings("error")
def test_the_whole_suite_runs_by_name_and_survives_a_wild_point():
    def wild(fn, x0):
        fn(x0), fn(x0 - 1e200)

    final = randjax.compare(randjax.Solver(wild), "more_wild", seeds=1, budget=2, history=1).final
    assert len(final) == 53
    assert np.all((final.regret > 0) & ~final.failed)
