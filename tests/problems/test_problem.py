import pickle
from concurrent.futures import ThreadPoolExecutor

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

from randjax import BlackBox, Problem, minimize
from randjax.problems import Instance, sphere

KEY = jax.random.key(0)


def bowl(x):
    return sum((leaf**2).sum() for leaf in jax.tree.leaves(x)) + 3


def noisy_bowl(x, key):
    return bowl(x) + jax.random.normal(key)


def simulate(x, rng):
    return bowl(x) + rng.normal(size=x.shape[:-1])


def test_a_pytree_start_fixes_the_dimension():
    problem = Problem(bowl, x0={"a": [3, 0], "b": 5.0}, minimum=3, minimizer={"a": 0, "b": 1})
    assert (problem.name, problem.dims, problem.black_box) == ("bowl", (3,), False)
    instance = jax.jit(problem.instance)(KEY)
    assert (instance.regret(instance.x0), instance.distance(instance.x0)) == (34, 5)
    assert instance.arguments()["fn"] is bowl


def test_a_model_is_a_start_and_not_a_function_that_draws_one():
    model = eqx.nn.Linear(2, 1, key=KEY)
    instance = Problem(lambda m: m(jnp.zeros(2)), x0=model).instance(KEY, 3)
    assert instance.value(instance.x0) == model.bias[0]
    assert np.isnan(instance.regret(model)) and np.isnan(instance.distance(model))


def test_start_and_optimum_may_depend_on_the_dimension():
    problem = Problem(
        bowl, x0=lambda key, d: jnp.ones(d), minimum=lambda d: -d, minimizer=np.zeros, dim=[4, 9]
    )
    instance = problem.instance(KEY, 9)
    assert (instance.regret(instance.x0), instance.distance(instance.x0)) == (21, 3)


def test_starts_are_drawn_within_any_bounds():
    problem = Problem(bowl, bounds=[(1, 3), (0, None), (None, 2), (None, None), (7, 7)], scale=2)
    starts = np.asarray(jax.jit(jax.vmap(problem.instance))(jax.random.split(KEY, 2000)).x0).T
    laws = [stats.uniform(1, 2), stats.halfnorm(0, 2), stats.halfnorm(-2, 2), stats.norm(0, 2)]
    for sample, law in zip(starts[:4] * [[1], [1], [-1], [1]], laws, strict=True):
        assert stats.kstest(sample, law.cdf).pvalue > 1e-3
    assert np.all(starts[4] == 7)
    assert Problem(bowl, bounds=optimize.Bounds([0, 0], [1, 2])).dims == (2,)
    assert Problem(bowl, bounds=optimize.Bounds(0, 1)).dims is None


@pytest.mark.parametrize("fn", [noisy_bowl, BlackBox(simulate)])
def test_a_noisy_function_is_scored_afresh_or_by_its_noise_free_version(fn):
    instance = Problem(fn, x0=[1, 2], minimum=3).instance(KEY)
    assert not instance.exact
    assert 0 < abs(instance.regret([1, 2], key=KEY, repeats=2500) - 5) < 0.07
    with pytest.raises(ValueError, match="key="):
        instance.value([1, 2])
    exact = Problem(fn, x0=[1, 2], minimum=3, noise_free=bowl).instance(KEY)
    assert exact.exact and exact.regret([1, 2]) == 5


@pytest.mark.parametrize("x0", [None, lambda key, dim: jnp.ones(dim), [1, 1]])
def test_black_boxes_start_and_are_scored_in_float64(x0):
    box = BlackBox(lambda x: (x**2).sum(axis=1) + 3, batched=True)
    instance = Problem(box, x0=x0, minimum=3, minimizer=0.1).instance(KEY, 2)
    assert instance.black_box and instance.x0.dtype == np.float64
    assert instance.regret([1e-5, 0]) == pytest.approx(1e-10, rel=1e-4, abs=0)
    assert instance.distance([0.1 + 1e-11, 0.1]) == pytest.approx(1e-11, rel=1e-4, abs=0)


def test_a_problem_pickles_without_its_executor():
    with ThreadPoolExecutor(2) as executor:
        problem = Problem(BlackBox(simulate, executor=executor), x0=[1, 2])
        copy = pickle.loads(pickle.dumps(problem))
        assert problem.fn.executor is executor and copy.fn.executor is None
        first, second = (p.instance(KEY).value([1, 2], key=KEY) for p in (problem, copy))
    assert first == second


def test_minimize_runs_on_instances_under_vmap():
    def run(key):
        instance = sphere.instance(key, 3)
        arguments = instance.arguments("gaussian:1e-3+alternating:1e-3")
        result = minimize(**arguments, key=KEY, budget=400, method="adaptive_matyas")
        return instance.regret(result.x) / instance.regret(instance.x0)

    assert np.median(jax.jit(jax.vmap(run))(jax.random.split(KEY, 16))) < 1e-2


def test_minimize_gives_a_black_boxs_noise_the_evaluations_index():
    instance = Problem(BlackBox(lambda x: 0.0), bounds=(0, 1)).instance(KEY, 2)
    options = {"key": KEY, "budget": 20, "confirm": 4, "method": "random_search"}
    result = minimize(**instance.arguments("drift:1"), **options)
    assert result.value == np.mean([17, 18, 19, 20])


class Logged(Problem):
    """Stands for a suite with numbered instances and a log of its own."""

    black_box = True

    def build(self, key, dim, run):
        log = (run.folder / f"{run.method}-{run.seed}").open("w")

        def observed(x):
            log.write("evaluation\n")
            return bowl(x)

        return Instance(BlackBox(observed), np.ones(dim), noise_free=bowl, close=log.close)


def test_a_subclass_logs_evaluations_but_not_scoring(tmp_path):
    problem = pickle.loads(pickle.dumps(Logged(dim=(2, 5))))
    with problem.instance(KEY, 2, seed=4, method="spsa", folder=str(tmp_path)) as instance:
        assert instance.objective().fn(instance.x0) == instance.value(instance.x0) == 5
    assert (tmp_path / "spsa-4").read_text() == "evaluation\n"


def test_a_subclass_can_give_an_exact_regret():
    class Raised(Problem):
        def build(self, key, dim, run):
            gap = jax.tree_util.Partial(lambda w, x: w @ x**2, jnp.ones(dim))
            return Instance(lambda x: gap(x) + 1e6, jnp.full(dim, 1e-3), minimum=1e6, regret=gap)

    instance = Raised().instance(KEY, 2)
    assert instance.value(instance.x0) == 1e6
    assert instance.regret(instance.x0) == pytest.approx(2e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Problem("sphere"), "fn must be a function"),
        (lambda: Problem(bowl, name=""), "name"),
        (lambda: Problem(bowl, minimum=np.nan), "minimum"),
        (lambda: Problem(bowl, noise_free=BlackBox(bowl)), "wrap fn"),
        (lambda: Problem(bowl, x0=[1, 2], dim=3), "x0 says 2; dim says 3"),
        (lambda: Problem(bowl, x0=[1, 2], minimizer=[0, 0, 0]), "minimizer has shape"),
        (lambda: Problem(bowl, x0=[1, 2], bounds=(0, 1)), "within bounds"),
        (lambda: Problem(bowl, bounds=(1, 0)), "lower <= upper"),
        (lambda: Problem(bowl, bounds=5), "bounds"),
        (lambda: Problem(bowl, bounds=[(0, 1), (2, 3)]), "ambiguous"),
        (lambda: Problem(bowl).instance(KEY), "needs dim"),
        (lambda: Problem(bowl).instance(0, 2), "key"),
        (lambda: Problem(bowl, dim=(2, 5)).instance(KEY, 3), "2, 5"),
        (lambda: Problem(bowl, x0=lambda key, dim: [1.0]).instance(KEY, 3), "3 coordinates"),
        (lambda: jax.jit(Problem(BlackBox(bowl), dim=2).instance)(KEY), "outside jit"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
