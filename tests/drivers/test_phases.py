"""Each loop compiles a method's phases apart, and that changes no run."""

import contextlib
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import threadpoolctl

import randjax
from randjax.compiler import blas
from randjax.compiler.control_flow import select
from randjax.drivers.stepwise import stepper

KEY = jax.random.key(0)
# The state of the warm-up alone has this many numbers.
NOTES = 37


class Walker(NamedTuple):
    x: jax.Array
    value: jax.Array
    steps: jax.Array
    notes: jax.Array


class Phased(randjax.Algorithm):
    """Wide steps until the value is below 1, then narrow ones, with a pause at the 25th."""

    def start(self, key, task):
        return Walker(task.x0, jnp.inf, 0, jnp.zeros(NOTES, task.dtype))

    def phases(self, state, task):
        warm, pausing = state.value < 1, state.steps == 25
        return {"warm_up": ~warm, "search": warm & ~pausing, "pause": warm & pausing}

    def propose(self, key, state, task):
        step = select(self._is(state, task, "warm_up"), 1.0, 0.1)
        points = state.x + step * jax.random.normal(key, (1, task.dim), task.dtype)
        return randjax.Batch(points, mask=~jnp.full(1, self._is(state, task, "pause")))

    def update(self, state, batch, values, task):
        x, value = select(values[0] < state.value, (batch.x[0], values[0]), state[:2])
        notes = select(self._is(state, task, "warm_up"), state.notes + 1, state.notes)
        return Walker(x, value, state.steps + 1, notes)

    def estimate(self, state, task):
        return state.x, state.value

    def _is(self, state, task, name):
        return task.in_phase(name, Phased.phases(self, state, task)[name])


class Unphased(Phased):
    def phases(self, state, task):
        return {"search": True}


def bowl(x):
    return ((x - 1) ** 2).sum()


def run(method, fn=bowl, key=KEY, budget=60):
    x0 = np.zeros(2, np.float32)
    return randjax.minimize(fn, x0, key=key, budget=budget, method=method, history=6)


def course(result):
    return result.history, result.state.method, result.state.steps, result.evaluations


def test_both_loops_make_the_run_of_the_undivided_method():
    keys = jax.random.split(KEY, 4)
    traced = jax.jit(jax.vmap(lambda key: run(Phased(), key=key)))(keys)
    assert len(set(traced.state.method.notes[:, 0].tolist())) > 1, "The seeds must part ways."
    assert (traced.state.steps == 60).any(), "Some run must pause."
    for seed, key in enumerate(keys):
        expected = course(run(Unphased(), key=key))
        chex.assert_trees_all_close(course(run(Phased(), key=key)), expected, atol=1e-5)
        found = jax.tree.map(lambda leaf, seed=seed: leaf[seed], course(traced))
        chex.assert_trees_all_close(found, expected, atol=1e-5)


def test_a_step_is_one_call_and_a_change_of_phase_one_more(monkeypatch):
    phases, call = [], stepper.Stepper._call
    monkeypatch.setattr(stepper.Stepper, "_call", lambda *a: phases.append(a[0].phase) or call(*a))
    x0 = np.zeros(2, np.float32)
    state = randjax.minimize(bowl, x0, key=KEY, budget=60, method=Phased(), confirm=0).state
    warming = int(state.method.notes[0])
    # Each phase looks at the state when it begins, and the result takes one more look.
    assert phases.count("warm_up") == warming + 1 and phases.count("pause") == 2
    assert len(phases) == state.steps + 4 + 1


def test_a_phase_is_compiled_ahead_only_if_it_follows_the_warm_up(monkeypatch):
    fetched, fetch = [], stepper.fetch
    monkeypatch.setattr(stepper, "fetch", lambda *a: fetched.append(a[-1]) or fetch(*a))
    run(Phased(), budget=2)
    assert fetched == ["warm_up", "search"]
    run(Phased())
    assert fetched[2:] == ["warm_up", "search", "pause"]


def loops_in(jaxpr):
    for equation in jaxpr.eqns:
        if equation.primitive.name == "while":
            yield equation
        for inner in jax.tree.leaves(equation.params):
            if hasattr(inner := getattr(inner, "jaxpr", inner), "eqns"):
                yield from loops_in(inner)


def test_only_the_loop_of_the_warm_up_carries_its_state():
    def carriers(method):
        loops = loops_in(jax.make_jaxpr(lambda key: run(method, key=key).x)(KEY).jaxpr)
        shapes = [[out.aval.shape for out in loop.outvars] for loop in loops]
        return [(NOTES,) in each for each in shapes if (2,) in each]

    assert carriers(Phased()) == [True, False] and carriers(Unphased()) == [True]


class Factorising(randjax.RandomSearch):
    def propose(self, key, state, task):
        root = jnp.linalg.cholesky(jnp.diag(task.scale))
        return jax.random.normal(key, (1, task.dim), task.dtype) @ root

    def update(self, state, batch, values, task):
        return state


def blas_threads():
    found = threadpoolctl.threadpool_info()
    return {library["num_threads"] for library in found if library["user_api"] == "blas"}


def test_the_objective_keeps_its_blas_threads_and_a_small_step_gets_one(monkeypatch):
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
        run(Factorising(), randjax.BlackBox(fn), budget=8)
        assert in_objective == blas_threads() == {2}
    assert set(in_step) == {1}


def test_runs_on_several_threads_repeat_themselves_and_restore_the_blas_threads():
    def answer(_):
        return run(Factorising(), randjax.BlackBox(bowl)).x

    alone, before = answer(0), blas_threads()
    with ThreadPoolExecutor(3) as pool:
        np.testing.assert_array_equal(list(pool.map(answer, range(3))), [alone] * 3)
    assert blas_threads() == before
