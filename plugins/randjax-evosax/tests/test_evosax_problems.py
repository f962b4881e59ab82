import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from evosax.problems import BBOBProblem

import randjax
from randjax import registry

NAMES = [name for name in randjax.available("problem") if name.startswith("evosax/")]
KEY = jax.random.key(0)


def test_there_are_24():
    assert len(NAMES) == 24


@pytest.mark.parametrize("name", NAMES)
def test_the_minimizer_has_the_minimum_and_nothing_is_lower(name):
    problem = pickle.loads(pickle.dumps(registry.lookup("problem", name)))
    assert problem.name == name
    points = np.random.default_rng(0).uniform(-5, 5, (100, 3))
    points[0, 1] = np.nan

    def regrets(key):
        instance = problem.instance(key, 3)
        rows = jnp.concatenate([instance.minimizer[None], points])
        return instance.minimizer, jax.vmap(instance.regret)(rows)

    with jax.enable_x64(True):
        minimizer, values = jax.device_get(jax.jit(regrets)(KEY))
    assert np.all(np.abs(minimizer) <= 5)
    assert values[0] == pytest.approx(0, abs=1e-7)
    assert np.isnan(values[1])
    assert np.all(values[2:] > 0)


def test_values_are_evosaxs():
    instance = registry.lookup("problem", "evosax/rastrigin").instance(KEY, 3)
    plain = BBOBProblem("rastrigin", num_dims=3, x_opt=instance.minimizer, f_opt=0.0)
    expected, _, _ = plain.eval(KEY, instance.x0[None], plain.init(KEY))
    assert float(instance.value(instance.x0)) == pytest.approx(float(expected[0]), rel=1e-4)


def test_one_dimension_is_refused():
    with pytest.raises(ValueError, match="starts at 2"):
        registry.lookup("problem", "evosax/sphere").instance(KEY, 1)


def test_the_suite_holds_every_function():
    registered = [name for name in randjax.available("problem") if name.startswith("evosax/")]
    assert sorted(randjax.registry.lookup("suite", "evosax/bbob").problems) == registered
