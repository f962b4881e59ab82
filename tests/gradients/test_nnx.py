import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx

import randjax

KEY = jax.random.key(0)
X = np.random.default_rng(0).normal(1, size=(8, 2)).astype(np.float32)


class Network(nnx.Module):
    def __init__(self, rngs):
        self.linear = nnx.Linear(2, 3, rngs=rngs)
        self.norm = nnx.BatchNorm(3, momentum=0.5, rngs=rngs)
        self.dropout = nnx.Dropout(0.2, rngs=rngs)
        self.calls = nnx.Variable(jnp.zeros(()))

    def __call__(self, x):
        self.calls[...] += 1
        return self.dropout(self.norm(self.linear(x)))


def loss(model):
    return jnp.mean((model(X) - X[:, :1]) ** 2)


def test_parameters_get_the_gradient_and_statistics_and_counters_none():
    model = Network(nnx.Rngs(0))
    model.eval()  # Now the loss depends on the statistics.
    grads, report = jax.jit(randjax.grad(loss, estimator="coordinate", report=True))(model, key=KEY)
    assert report.values.shape == (2, 6 + 3 + 3 + 3)
    expected = jax.tree.leaves(nnx.grad(loss)(model))
    for ours, theirs in zip(jax.tree.leaves(nnx.state(grads, nnx.Param)), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=2e-3)
    others = jax.tree.leaves(nnx.state(grads, nnx.Not(nnx.Param)))
    assert [leaf.tolist() for leaf in others] == [0, [0, 0, 0], [0, 0, 0]]


def test_variables_passed_alone_are_perturbed():
    statistics = nnx.state(Network(nnx.Rngs(0)), nnx.BatchStat)
    estimate = randjax.grad(lambda s: s["norm"]["mean"][...].sum(), estimator="coordinate")
    grads = jax.jit(estimate)(statistics, key=KEY)
    np.testing.assert_allclose(grads["norm"]["mean"][...], 1, rtol=1e-3)


def test_training_advances_the_state_once_a_step():
    def loss_and_state(model):
        return loss(model), nnx.state(model, nnx.Not(nnx.Param))

    estimate = randjax.value_and_grad(
        loss_and_state, estimator="low_rank", directions=32, has_aux=True, report=True
    )

    @nnx.jit
    def step(model, optimiser, key):
        (value, state), grads, report = estimate(model, key=key)
        optimiser.update(model, grads)
        nnx.update(model, state)
        return value, report.fast.linear.kernel[...]

    model = Network(nnx.Rngs(0))
    optimiser = nnx.Optimizer(model, optax.adam(0.1), wrt=nnx.Param)
    first_mean = np.mean(model.linear(X), axis=0) / 2
    first, fast = step(model, optimiser, KEY)
    assert fast
    np.testing.assert_allclose(model.norm.mean[...], first_mean, rtol=1e-4)
    values = [step(model, optimiser, key)[0] for key in jax.random.split(KEY, 59)]
    assert model.calls[...] == model.dropout.rngs.count[...] == 60
    assert np.mean(values[-10:]) < first / 3
