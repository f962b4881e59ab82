"""A loop in Python takes a costly update in pieces, to the same end."""

import contextlib
from concurrent.futures import ThreadPoolExecutor

import chex
import jax
import numpy as np
import pytest
import threadpoolctl
from randjax.algorithms.auto.state import APPRAISING, EVOLVING, MODELLING

import randjax
from randjax.algorithms.auto import Auto
from randjax.compiler import blas
from randjax.drivers.stepwise import step_runner
from randjax.drivers.stepwise.stepper import Stepper

KEY = jax.random.key(0)


class Whole(Auto):
    """A subclass may change the update, so it has no pieces."""


@pytest.fixture
def steppers(monkeypatch):
    made, begin = [], Stepper.__init__
    monkeypatch.setattr(Stepper, "__init__", lambda it, plan: made.append(it) or begin(it, plan))
    return made


@pytest.fixture
def fetched(monkeypatch):
    numbers, fetch = [], step_runner.fetch

    def noted(build, recipe, *number):
        numbers.extend(number)
        return fetch(build, recipe, *number)

    monkeypatch.setattr(step_runner, "fetch", noted)
    return numbers


def test_each_step_is_the_one_that_the_whole_update_makes(steppers, fetched):
    randjax.Study(np.zeros(2), key=KEY, budget=1203, method=Whole())
    assert not fetched
    randjax.Study(np.zeros(2), key=KEY, budget=1203, method=Auto())
    assert fetched == [1, 2, 3]
    (whole, pieces), rng, stages = steppers, np.random.default_rng(0), set()
    while not pieces.finished:
        before = pieces.read()[0]
        structure = jax.tree.structure(whole.read()[0])
        whole.write(structure.unflatten(jax.tree.leaves(before)))
        values = np.sum((pieces.points - 1) ** 2, axis=1) + rng.normal(0, 0.1, pieces.size)
        whole.tell(values)
        pieces.tell(values)
        after = [jax.tree.leaves(stepper.read()[0]) for stepper in steppers]
        chex.assert_trees_all_close(*after, rtol=1e-3, atol=1e-6)
        stages.add(int(before.method.stage))
    assert stages == {MODELLING, APPRAISING, EVOLVING}


def test_a_short_run_fetches_a_piece_only_when_it_gets_there(fetched):
    box = randjax.BlackBox(lambda x: np.sum((x - 1) ** 2))
    randjax.minimize(box, np.zeros(2), key=KEY, budget=12)
    assert fetched == [1]
    result = randjax.minimize(box, np.zeros(2), key=KEY, budget=190)
    assert fetched == [1, 1, 3] and result.state.method.restarts > 0


def blas_threads():
    found = threadpoolctl.threadpool_info()
    return {library["num_threads"] for library in found if library["user_api"] == "blas"}


def test_the_objective_keeps_its_blas_threads_and_the_model_gets_one(monkeypatch):
    in_objective, in_step, one_thread = set(), [], blas.one_thread

    def fn(x):
        in_objective.update(blas_threads())
        return x @ x

    @contextlib.contextmanager
    def watched():
        with one_thread():
            in_step.append(min(blas_threads()))
            yield

    jax.scipy.linalg.cholesky(np.eye(2))  # This loads JAX's BLAS.
    monkeypatch.setattr(blas, "one_thread", watched)
    with threadpoolctl.threadpool_limits(2, "blas"):
        randjax.minimize(randjax.BlackBox(fn), np.ones(2), key=KEY, budget=8)
        assert in_objective == blas_threads() == {2}
    assert set(in_step) == {1}


def test_runs_on_several_threads_repeat_themselves_and_restore_the_blas_threads():
    def answer(_):
        box = randjax.BlackBox(lambda x: np.sum(abs(x - 1) ** 1.5))
        return randjax.minimize(box, np.zeros(2), key=KEY, budget=60).x

    alone, before = answer(0), blas_threads()
    with ThreadPoolExecutor(3) as pool:
        np.testing.assert_array_equal(list(pool.map(answer, range(3))), [alone] * 3)
    assert blas_threads() == before
