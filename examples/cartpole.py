"""Train a policy for gymnax's CartPole by evolution strategies, with Adam from optax.

The policy is a plain Equinox MLP, and the loss a plain rollout. With `estimator="low_rank"` the
128 members of a generation share each matrix product. It needs `pip install gymnax`.
"""

from typing import Any

import equinox as eqx
import gymnax
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PRNGKeyArray

import randjax

MEMBERS, WIDTH, SOLVED = 128, 256, 475
LEARNING_RATE, RADIUS = 0.03, 0.03
ENVIRONMENT, SETTINGS = gymnax.make("CartPole-v1")


def make_policy(key: PRNGKeyArray) -> eqx.nn.MLP:
    return eqx.nn.MLP(4, 2, WIDTH, depth=2, activation=jnp.tanh, key=key)


def loss(policy: eqx.nn.MLP, key: PRNGKeyArray) -> Float[Array, ""]:
    """Minus the return of one episode."""

    def act(carry: Any, key: PRNGKeyArray) -> tuple[Any, Float[Array, ""]]:
        observation, state, running = carry
        action = jnp.argmax(policy(observation))
        observation, state, reward, fell, *_ = ENVIRONMENT.step(key, state, action, SETTINGS)
        return (observation, state, running & ~fell), reward * running

    keys = jax.random.split(key, 1 + SETTINGS.max_steps_in_episode)
    start = *ENVIRONMENT.reset(keys[0], SETTINGS), jnp.array(True)
    return -jnp.sum(jax.lax.scan(act, start, keys[1:])[1])


@eqx.filter_jit
def mean_return(policy: eqx.nn.MLP) -> Float[Array, ""]:
    """Over 32 episodes that training never sees."""
    keys = jax.random.split(jax.random.key(12345), 32)
    return -jnp.mean(jax.vmap(lambda key: loss(policy, key))(keys))


@eqx.filter_jit
def step(
    policy: eqx.nn.MLP, state: optax.OptState, key: PRNGKeyArray, rate: Array, radius: Array
) -> tuple[eqx.nn.MLP, optax.OptState]:
    estimate = randjax.grad(
        loss, estimator="low_rank", directions=MEMBERS // 2, radius=radius, shaping="rank"
    )
    updates, state = optax.adam(rate).update(estimate(policy, key=key), state)
    return eqx.apply_updates(policy, updates), state


def main() -> None:
    policy = make_policy(jax.random.key(0))
    state = optax.adam(LEARNING_RATE).init(eqx.filter(policy, eqx.is_array))
    for generation, key in enumerate(jax.random.split(jax.random.key(1), 100), 1):
        policy, state = step(policy, state, key, jnp.array(LEARNING_RATE), jnp.array(RADIUS))
        score = float(mean_return(policy))
        print(f"generation {generation}: mean return {score:.0f} of 500")
        if score >= SOLVED:
            return
    raise SystemExit("The policy did not learn to balance the pole.")


if __name__ == "__main__":
    main()
