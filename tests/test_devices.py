"""What can be known about accelerators without one.

Within `jax.default_device("tpu")`, randjax traces the code that it has for other platforms, and any
attempt to use the default device raises, because there is none.
"""

import functools
import re
from importlib import metadata

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import randjax
from randjax.compiler import control_flow
from randjax.compiler.devices import on_cpu, targets_cpu

KEYS = np.array([[0, 1], [0, 2]], np.uint32)
MATRIX = np.array([[2, 1], [0, 1]], np.float32)
START = np.ones(2, np.float32)


def built_in(group):
    return sorted(metadata.distribution("randjax").entry_points.select(group=group).names)


def elsewhere():
    return jax.default_device("tpu")


def residual(x):
    return jnp.sum((MATRIX @ x) ** 2)


def search(method, key):
    result = randjax.minimize(residual, START, key=key, budget=40, method=method, bounds=(-2, 2))
    return result.x, result.value


def estimate(estimator, key):
    def loss(weights):
        return jnp.sum(jnp.tanh(START @ weights))

    return randjax.grad(loss, estimator=estimator, directions=4)(jnp.asarray(MATRIX), key=key)


def for_accelerators(fn, *args):
    """`fn` as it is traced for an accelerator, as a function that the CPU can run too."""
    with elsewhere():
        traced = jax.make_jaxpr(lambda *arrays: fn(*arrays))(*args)
    return jax.jit(functools.partial(jax.core.eval_jaxpr, traced.jaxpr, traced.consts))


def lowered(fn, *args):
    export = jax.export.export(for_accelerators(fn, *args), platforms=["cuda", "tpu"])
    return export(*args).mlir_module()


def precisions(text):
    products = re.findall(r"stablehlo\.dot_general.*", text)
    return {(re.findall(r"precision = \[(\w+)", line) or ["DEFAULT"])[0] for line in products}


@pytest.mark.parametrize("method", built_in("randjax.algorithms"))
def test_a_method_lowers_with_every_product_at_full_precision(method):
    text = lowered(functools.partial(search, method), KEYS[0])
    assert precisions(text) == {"HIGHEST"} and "lapack" not in text


@pytest.mark.parametrize("estimator", built_in("randjax.estimators"))
def test_an_estimator_lowers_and_leaves_the_loss_its_precision(estimator):
    assert "DEFAULT" in precisions(lowered(functools.partial(estimate, estimator), KEYS[0]))


def test_the_users_choice_of_precision_stands():
    with jax.default_matmul_precision("high"):
        assert precisions(lowered(functools.partial(search, "matyas"), KEYS[0])) == {"HIGH"}


def test_a_methods_own_products_have_full_precision_in_your_own_loop():
    class Rotating(randjax.Matyas):
        def propose(self, key, state, task):
            return super().propose(key, state, task) @ MATRIX

    def ask(key):
        return Rotating().ask(key, Rotating().init(key, START))[0].x

    assert precisions(lowered(ask, KEYS[0])) == {"HIGHEST"}


def workarounds(key):
    x = control_flow.fusion_barrier(jax.random.normal(key, (2,)))
    x = control_flow.own_kernel(jnp.sin, x)
    return control_flow.sequential_cond(key[1] == 1, jnp.multiply, x, jnp.asarray(MATRIX[0]))


@pytest.mark.parametrize(
    "fn",
    [workarounds, functools.partial(search, "matyas"), functools.partial(estimate, "low_rank")],
    ids=["workarounds", "seeds first", "low_rank"],
)
def test_the_code_for_other_platforms_agrees_with_the_cpus(fn):
    ours, theirs = jax.jit(jax.vmap(fn)), for_accelerators(jax.vmap(fn), KEYS)
    assert "optimization_barrier" in ours.lower(KEYS).as_text()
    assert "optimization_barrier" not in theirs.lower(KEYS).as_text()
    for expected, found in zip(jax.tree.leaves(ours(KEYS)), theirs(KEYS), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-5)


def test_a_host_run_gets_the_code_for_the_cpu_on_any_machine(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert not targets_cpu()
    with on_cpu():
        assert targets_cpu()


def test_a_black_box_leaves_the_default_device_to_its_function(tmp_path):
    devices = set()

    def bowl(x):
        devices.add(jax.default_device.value)
        return x @ x

    options = {"key": KEYS[0], "method": "matyas", "checkpoint": tmp_path, "history": 2}
    options |= {"constraints": lambda x: 0.5 - x[0], "callback": lambda progress: None}
    with elsewhere():
        with pytest.raises(RuntimeError):
            jnp.ones(2) + 1
        for budget in (20, 40):
            result = randjax.minimize(randjax.BlackBox(bowl), np.ones(2), budget=budget, **options)
        assert result.value < 2 and "evaluations" in repr(result)
    assert devices == {"tpu"}


def test_a_study_and_scipys_method_touch_no_accelerator(tmp_path):
    options = {"key": KEYS[0], "method": "matyas", "known": ([[1, 2]], [5]), "checkpoint": tmp_path}
    with elsewhere():
        for budget in (10, 20):
            study = randjax.Study(np.ones(2), budget=budget, **options)
            while not study.done:
                for trial in [study.ask(), study.ask()]:
                    study.tell(trial, trial.x @ trial.x)
        assert study.result().value < 5
        options = {"method": "matyas", "maxfev": 20}
        scipy.optimize.minimize(np.sum, [1, 1], method=randjax.scipy_method, options=options)
