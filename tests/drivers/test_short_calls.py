"""A short plain call takes the stepwise loop, and makes the traced loop's run."""

import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import randjax
from randjax.compiler.options import work
from randjax.compiler.packing import count_words, pack, unpack
from randjax.drivers.stepwise import jax_evaluator

KEY = jax.random.key(0)
START = {"a": jnp.zeros(2), "b": jnp.float32(0.5)}


def noisy(x, centre, key, evaluation):
    distance = jnp.sum((x["a"] - centre) ** 2) + x["b"] ** 2
    return distance + 0.05 * jax.random.normal(key) + 1e-3 * evaluation


def run(drive=randjax.minimize, fn=noisy, key=KEY, **options):
    options = {"budget": 60, "method": "matyas", "args": (1.0,), **options}
    return drive(fn, START, key=key, **options)


@pytest.fixture
def stepwise_runs(monkeypatch):
    runs, drive = [], jax_evaluator.drive
    monkeypatch.setattr(jax_evaluator, "drive", lambda *a: runs.append(a[0]) or drive(*a))
    return runs


@pytest.mark.parametrize(
    "options",
    [
        {"history": 5},
        {"target": 1.0, "bounds": (-2, 2)},
        {"drive": randjax.maximize, "method": "random_search", "budget": 700, "confirm": 600},
        {"method": "spsa", "history": 4, "confirm": 5},
    ],
    ids=["history", "target", "long confirmation", "batches"],
)
def test_it_is_the_run_that_jit_makes(options, stepwise_runs):
    eager, traced = run(**options), jax.jit(lambda: run(**options))()
    assert len(stepwise_runs) == 1
    assert (eager.status, eager.evaluations) == (traced.status, traced.evaluations)
    shown = [(r.x, r.value, r.value_error, r.history, r.state.best_x) for r in (eager, traced)]
    chex.assert_trees_all_close(*shown, rtol=1e-3, atol=1e-4)
    chex.assert_trees_all_equal_shapes_and_dtypes(*shown)


def test_watching_a_run_changes_no_bit(stepwise_runs):
    plain, watched = run(history=5), run(history=5, callback=lambda _: False)
    chex.assert_trees_all_equal((plain.x, plain.history), (watched.x, watched.history))
    assert len(stepwise_runs) == 2


def test_a_new_objective_does_not_trace_the_method_again(stepwise_runs):
    run()
    run(fn=lambda x, key: x["b"] * jax.random.uniform(key), args=(), budget=90, history=3)
    run(randjax.maximize)
    assert len({id(each.search.stepper.program(None)) for each in stepwise_runs}) == 1


def test_long_runs_and_side_effects_are_traced(stepwise_runs):
    calls = []

    def counted(x):
        jax.debug.callback(lambda: calls.append(1))
        return x["b"] ** 2

    assert run(fn=counted, args=()).evaluations == len(calls)
    assert run(budget=30_000).evaluations == 30_000
    assert not stepwise_runs


def test_closures_over_traced_values_are_traced(stepwise_runs):
    def answer(centre):
        return run(fn=lambda x: (x["b"] - centre) ** 2, args=(), budget=200).x["b"]

    np.testing.assert_allclose(jax.vmap(answer)(jnp.array([-1.0, 2.0])), [-1, 2], atol=0.2)
    assert not stepwise_runs


def test_an_objective_with_much_work_is_told_from_one_with_little():
    def work_of(fn):
        return work(jax.make_jaxpr(fn)(jnp.zeros(10)).jaxpr)

    assert work_of(jnp.sin) == 10
    assert work_of(lambda x: jax.lax.scan(lambda x, _: (jnp.sin(x), None), x, length=7)) == 70
    assert work_of(lambda x: jax.lax.while_loop(jnp.all, jnp.sin, x)) == np.inf


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg"])
def test_packing_keeps_every_bit_between_numpy_and_jax(impl, x64):
    dtypes = bool, np.int8, np.float16, jnp.bfloat16, np.int32, np.float32, np.float64, np.complex64
    tree = [jnp.asarray(np.array([[0, -1.7, 3]]).astype(dtype)) for dtype in dtypes]
    tree += [jnp.zeros(0), jnp.float32(np.nan), jax.random.split(jax.random.key(1, impl=impl))]
    words = jax.jit(pack)(tree)
    assert len(words) == count_words(tree)
    np.testing.assert_array_equal(words, pack(tree, xp=np))
    for back in (unpack(np.asarray(words), tree), jax.jit(unpack)(words, tree)):
        chex.assert_trees_all_equal(back[:-1], tree[:-1])
        assert [leaf.dtype for leaf in back] == [leaf.dtype for leaf in tree]
        assert (back[-1] == tree[-1]).all()


def test_a_black_box_steps_on_the_cpu_whatever_the_default_device():
    """An accelerator may have no float64. Here a second CPU device stands in for one."""
    script = """
import jax, numpy as np, randjax
from randjax.drivers.stepwise.stepper import Stepper
jax.config.update("jax_num_cpu_devices", 2)
first, other = jax.devices()
jax.config.update("jax_default_device", other)
seen, show = set(), Stepper._show
Stepper._show = lambda self, words: seen.update(words.devices()) or show(self, words)
key = jax.device_put(jax.random.key(0), other)
box = randjax.BlackBox(lambda x: x @ x)
result = randjax.minimize(box, np.ones(2), key=key, budget=40, method="matyas")
assert seen == {first} and result.x.dtype == np.float64 and result.value < 2
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def within(radius):
    return lambda x: jnp.sum(x["a"] ** 2) - radius**2


def test_under_constraints_too_it_is_the_run_that_jit_makes(stepwise_runs):
    options = {"constraints": within(0.5), "history": 4, "budget": 30}
    eager, traced = run(**options), jax.jit(lambda: run(**options))()
    assert len(stepwise_runs) == 1 and jax.tree.structure(eager) == jax.tree.structure(traced)
    shown = [(r.x, r.value, r.history, r.violation, r.evaluations) for r in (eager, traced)]
    chex.assert_trees_all_close(*shown, atol=5e-3)


def test_a_new_objective_and_a_new_constraint_compile_only_themselves(stepwise_runs):
    for radius in (0.5, 0.25):
        result = run(fn=lambda x: -jnp.sum(x["a"]), args=(), constraints=within(radius), budget=200)
        np.testing.assert_allclose(result.x["a"], radius / 2**0.5, rtol=0.1)
    first, second = (each.search.stepper.program(None) for each in stepwise_runs)
    assert first is second


def test_a_constrained_run_continues_from_its_snapshot(tmp_path):
    options = {"constraints": within(0.5), "history": 4, "budget": 30}
    stopped = run(**options, checkpoint=tmp_path, callback=lambda seen: seen.evaluations == 11)
    resumed, whole = run(**options, checkpoint=tmp_path), run(**options)
    assert stopped.evaluations == 11
    chex.assert_trees_all_equal(resumed.history, whole.history)
