"""Fit a staircase: backpropagation finds the heights, and estimates find where the steps lie.

The positions act only through a comparison, so `jax.grad` gives them zero. A mask hands just
those to the estimator; the heights keep their true gradients.
"""

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

import randjax

Params = dict[str, Float[Array, " steps"]]


def staircase(params: Params, x: Float[Array, " n"]) -> Float[Array, " n"]:
    return (x[:, None] > params["positions"][None, :]) @ params["heights"]


def loss(params: Params, x: Float[Array, " n"], y: Float[Array, " n"]) -> Float[Array, ""]:
    return jnp.mean((staircase(params, x) - y) ** 2)


def main() -> None:
    truth = {"positions": jnp.array([0.15, 0.55, 0.85]), "heights": jnp.array([1.0, 2.0, 1.5])}
    x = jnp.linspace(0, 1, 500)
    y = staircase(truth, x) + 0.1 * jax.random.normal(jax.random.key(0), x.shape)

    optimiser = optax.chain(
        randjax.gradients.estimate_gradients(
            key=jax.random.key(1),
            radius=0.03,
            directions=4,
            mask={"positions": True, "heights": False},
        ),
        optax.adam(optax.cosine_decay_schedule(0.01, 500)),
    )

    @jax.jit
    def step(params: Params, state: optax.OptState) -> tuple[Params, optax.OptState]:
        grads = jax.grad(loss)(params, x, y)
        updates, state = optimiser.update(grads, state, params, value_fn=loss, x=x, y=y)
        return optax.apply_updates(params, updates), state

    params = {"positions": jnp.array([0.25, 0.5, 0.75]), "heights": jnp.full(3, 1.5)}
    state = optimiser.init(params)
    for _ in range(500):
        params, state = step(params, state)

    with jnp.printoptions(precision=3):
        for name in truth:
            print(f"{name}: fitted {params[name]}, true {truth[name]}")
    print(f"mean squared error {loss(params, x, y):.4f}; the noise's variance is 0.01")
    assert jnp.allclose(params["positions"], truth["positions"], atol=0.01)
    assert jnp.allclose(params["heights"], truth["heights"], atol=0.1)


if __name__ == "__main__":
    main()
