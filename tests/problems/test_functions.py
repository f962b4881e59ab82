import pickle
from importlib.metadata import entry_points

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

from randjax import problems
from randjax.problems.rotation import Rotation

KEY = jax.random.key(0)
TEXTBOOK = {
    "sphere": lambda z: z @ z,
    "ellipsoid": lambda z: 10 ** (6 * np.arange(z.size) / max(z.size - 1, 1)) @ z**2,
    "rosenbrock": lambda z: optimize.rosen(z + 1) if z.size > 1 else z @ z,
    "rastrigin": lambda z: 10 * z.size + np.sum(z**2 - 10 * np.cos(2 * np.pi * z)),
    "ackley": lambda z: (
        20
        + np.e
        - 20 * np.exp(-0.2 * np.sqrt(np.mean(z**2)))
        - np.exp(np.mean(np.cos(2 * np.pi * z)))
    ),
    "griewank": lambda z: 1 + z @ z / 4000 - np.prod(np.cos(z / np.sqrt(np.arange(z.size) + 1))),
    "l1_norm": lambda z: np.abs(z).sum(),
}


def matrix_of(rotation, dim):
    return np.asarray(jax.jit(jax.vmap(rotation))(np.eye(dim, dtype=np.float32)), np.float64)


@pytest.mark.parametrize("dim", [1, 5])
@pytest.mark.parametrize("name", TEXTBOOK)
def test_float32_regret_is_the_textbook_value_far_and_near(name, dim):
    instance = getattr(problems, name).instance(KEY, dim)
    best, start = np.asarray(instance.minimizer), np.asarray(instance.x0)
    points = np.stack([start, best + 0.1, best + 1e-4, best, best * np.nan])
    with jax.numpy_rank_promotion("raise"):
        regrets = jax.jit(jax.vmap(instance.regret))(points)
    rotation = instance.objective().rotation
    matrix = np.eye(dim) if rotation is None else matrix_of(rotation, dim)
    expected = [TEXTBOOK[name]((x - best.astype(float)) @ matrix) for x in points[:3]]
    assert regrets.dtype == jnp.float32
    np.testing.assert_allclose(regrets, [*expected, 0, np.nan], rtol=2e-5)


def test_every_function_is_registered_and_pickles():
    registered = {entry.name: entry for entry in entry_points(group="randjax.problems")}
    for name in TEXTBOOK:
        assert pickle.loads(pickle.dumps(registered[name].load())).name == name
    copy = pickle.loads(pickle.dumps(problems.ackley)).instance(KEY, 5)
    assert copy.value(copy.x0) == problems.ackley.instance(KEY, 5).value(copy.x0)


@pytest.mark.parametrize("dim", [3, 64, 300])
def test_rotations_are_orthogonal_and_hide_the_axes(dim):
    matrix = matrix_of(jax.jit(Rotation.draw, static_argnums=1)(KEY, dim), dim)
    np.testing.assert_allclose(matrix @ matrix.T, np.eye(dim), atol=1e-5)
    if dim > 3:
        hessian = matrix * np.logspace(0, 6, dim) @ matrix.T
        couplings = np.abs(hessian - np.diag(np.diag(hessian)))
        assert np.median(couplings) > 0.3 * np.sqrt(np.mean(couplings**2))
        assert np.abs(matrix).max() < 6 / np.sqrt(dim)


def test_instances_under_vmap_are_uniform_and_match_single_ones():
    keys = jax.random.split(KEY, 2000)
    batch = jax.jit(jax.vmap(lambda key: problems.ellipsoid.instance(key, 2)))(keys)
    for points in (batch.x0, batch.minimizer):
        assert stats.kstest(np.ravel(points), "uniform", (-4, 8)).pvalue > 1e-3
    assert abs(np.corrcoef(batch.x0.ravel(), batch.minimizer.ravel())[0, 1]) < 0.05
    regrets, distances, axes = jax.jit(
        jax.vmap(lambda i: (i.regret(i.x0), i.distance(i.x0), i.objective().rotation(jnp.ones(2))))
    )(batch)
    assert stats.kstest(np.arctan2(*axes.T), "uniform", (-np.pi, 2 * np.pi)).pvalue > 1e-3
    alone = jax.jit(lambda key: problems.ellipsoid.instance(key, 2))(keys[7])
    assert regrets[7] == pytest.approx(float(alone.regret(alone.x0)), rel=1e-4)
    assert distances[7] == pytest.approx(np.linalg.norm(alone.x0 - alone.minimizer))


def test_a_key_is_the_same_instance_in_both_precisions():
    single = problems.rastrigin.instance(KEY, 5)
    expected = float(single.value(single.x0))
    with jax.enable_x64(True):
        double = jax.jit(lambda key: problems.rastrigin.instance(key, 5))(KEY)
        value = jax.jit(lambda instance: instance.value(instance.x0))(double)
        assert value.dtype == jnp.float64 and value == pytest.approx(expected, rel=1e-4)
        assert jax.eval_shape(double.objective("gaussian:1"), single.x0, key=KEY).dtype == "float32"


def test_memory_is_linear_in_the_dimension():
    dim = 1_000_000

    def score(key):
        instance = problems.ellipsoid.instance(key, dim)
        return instance.regret(instance.x0)

    program = jax.make_jaxpr(score)(KEY)
    arrays = [v.aval for eqn in program.eqns for v in eqn.outvars] + list(program.consts)
    assert max(array.size for array in arrays) <= 4 * dim


def test_a_point_of_the_wrong_shape_is_refused():
    with pytest.raises(ValueError, match=r"shape \(5,\)"):
        problems.sphere.instance(KEY, 5).value([1.0])
