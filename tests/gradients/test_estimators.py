import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import randjax
from randjax.gradients import Coordinate, Design, Discrete, Estimator, Kernel, Sphere

KEY = jax.random.key(0)
KERNELS = {
    "radial": Kernel(smoothness=5),
    "product": Kernel(smoothness=5, form="product"),
    "arcsine": Kernel(smoothness=7, law="arcsine"),
    "lopsided": Kernel(smoothness=4, law=Discrete([-1, -0.3, 0.4, 0.8]), form="product"),
}
NAMES = ["spsa", "gaussian", "sphere", "coordinate", "kernel"]


def smooth(params):
    a, b = params["a"], params["b"]
    return jnp.sin(a[0]) * a[1] + 0.5 * jnp.exp(b - a[0]) - 0.7


@pytest.mark.parametrize(
    ("estimator", "difference"),
    [(name, "two-sided") for name in [*NAMES, *KERNELS]]
    + [("gaussian", "one-sided"), ("spsa", "one-point")],
)
def test_mean_is_the_gradient(estimator, difference):
    params = {"a": jnp.array([0.3, -0.8]), "b": jnp.array(0.9)}
    count = 1_000_000 if estimator == "product" else 100_000  # its variance is far larger
    estimate = randjax.grad(
        smooth,
        estimator=KERNELS.get(estimator, estimator),
        difference=difference,
        radius={"a": 0.02, "b": 0.05},
        directions=count,
        batch_size=count,
    )
    with jax.numpy_rank_promotion("raise"):
        mean = jax.jit(estimate)(params, key=KEY)
    np.testing.assert_allclose(
        ravel_pytree(mean)[0], ravel_pytree(jax.grad(smooth)(params))[0], atol=0.07
    )


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("estimator", "difference", "order"),
    [(name, "two-sided", 2) for name in NAMES]
    + [("radial", "two-sided", 4), ("product", "two-sided", 4), ("coordinate", "one-sided", 1)],
)
def test_bias_shrinks_at_the_theoretical_order(estimator, difference, order):
    # The gradient at 0 is 0, so no first-order sampling noise hides the bias. A kernel that
    # failed to cancel the cubic term would show order 2.
    def fn(x):
        t = x[0] + 0.5 * x[1]
        return jnp.exp(t) - t - 1

    def bias(radius):
        settings = {"radius": radius, "difference": difference, "batch_size": 200_000}
        estimate = randjax.grad(
            fn, estimator=KERNELS.get(estimator, estimator), directions=200_000, **settings
        )
        return estimate(jnp.zeros(2), key=KEY)[0]

    # For the fourth order the bias has to stand above the cubic term's sampling noise.
    radius = {"radial": 2.0, "product": 2.0}.get(estimator, 0.1)
    small, large = jax.lax.map(bias, jnp.array([radius, 2 * radius]))
    assert np.log2(large / small) == pytest.approx(order, abs=0.5 if order == 4 else 0.1)


def test_product_weight_survives_a_zero_of_k1():
    from randjax.gradients.estimators import _product_weight

    entries = [jnp.array([2.0, 3.0]), jnp.array(5.0)]
    weight = _product_weight(lambda u: u, lambda u: u - 3, entries)
    np.testing.assert_allclose(ravel_pytree(weight)[0], [0, 3 * -1 * 2, 0])


def test_coordinate_numbers_the_axes_across_leaves():
    like = {"a": jnp.zeros((2, 2)), "b": jnp.zeros(()), "c": jnp.zeros(2)}
    axes, weights = jax.vmap(
        lambda i: [ravel_pytree(tree)[0] for tree in Coordinate().draw(KEY, like, i)]
    )(jnp.arange(14))
    np.testing.assert_array_equal(axes, np.tile(np.eye(7), (2, 1)))
    np.testing.assert_array_equal(weights, 7 * axes)


def test_coordinate_without_an_index_is_uniform_over_the_axes():
    like = [jnp.zeros((2, 3)), jnp.zeros(())]
    draw = jax.jit(jax.vmap(lambda key: ravel_pytree(Coordinate().draw(key, like)[0])[0]))
    axes = np.asarray(draw(jax.random.split(KEY, 20_000)))
    np.testing.assert_array_equal(axes.sum(axis=1), 1)
    np.testing.assert_allclose(axes.mean(axis=0), 1 / 7, atol=0.012)


def test_sphere_spans_all_leaves():
    point, _ = Sphere().draw(KEY, [jnp.zeros(3), jnp.zeros(6)])
    assert np.linalg.norm(ravel_pytree(point)[0]) == pytest.approx(3, rel=1e-5)


@pytest.mark.parametrize("estimator", ["spsa", "sphere", "coordinate", KERNELS["radial"]])
def test_more_parameters_than_an_int32_holds(estimator):
    params = [jax.ShapeDtypeStruct((2**15, 2**15), jnp.bfloat16)] * 5
    estimate = randjax.grad(
        lambda p: p[0][0, 0].astype(jnp.float32), estimator=estimator, directions=2
    )
    assert jax.eval_shape(estimate, params, key=KEY) == params


class Orthogonal(Estimator):
    """The rows of a random rotation, for one vector."""

    def design(self, dim):
        return Design(pairs=dim, moved=dim)

    def draw_leaves(self, key, shapes, index):
        (dim,) = shapes[0].shape
        row = dim**0.5 * jax.random.orthogonal(key, dim)[index]
        return [row], [row]


def test_a_registered_estimator_is_used_by_name_a_whole_set_at_a_time():
    slopes = jnp.array([1.0, -2.0, 3.0])
    randjax.register("test/orthogonal", Orthogonal)
    for directions in (None, 6):
        estimate = randjax.grad(slopes.dot, estimator="test/orthogonal", directions=directions)
        np.testing.assert_allclose(jax.jit(estimate)(jnp.zeros(3), key=KEY), slopes, atol=1e-4)
    perturbations, weights = Orthogonal().draw_set(KEY, slopes)
    np.testing.assert_allclose(weights.T @ perturbations / 3, np.eye(3), atol=1e-5)


def test_draws_of_the_wrong_shape_are_refused():
    class Careless(Estimator):
        def draw_leaves(self, key, shapes, index):
            return [jnp.ones(())], [jnp.ones(())]

    with pytest.raises(ValueError, match=r"Careless.draw_leaves must return .* \[\(3,\)\]"):
        randjax.grad(jnp.sum, estimator=Careless())(jnp.zeros(3), key=KEY)


@pytest.mark.parametrize("name", ["spsa", "gaussian", "sphere", "kernel", "low_rank"])
def test_a_design_describes_the_draws(name):
    estimator, dim = randjax.registry.build("estimator", name), 4
    design = estimator.design(dim)
    draw = jax.jit(jax.vmap(lambda key: estimator.draw_set(key, jnp.zeros(dim))))
    perturbations, weights = map(np.asarray, draw(jax.random.split(KEY, 100_000)))
    assert perturbations.shape[1:] == (design.pairs, design.moved)
    assert np.mean(perturbations**2) == pytest.approx(design.variance, rel=0.02)
    estimates = weights * perturbations[..., :1]  # of the gradient of x[0]
    assert np.mean(estimates**2) == pytest.approx(design.inflation, rel=0.03)
