"""Four small stochastic simulations with open bounds. The budget counts replications."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

import randjax

_SCORING_REPLICATIONS = 20_000


def queue(rates: Float[Array, " 3"], key: PRNGKeyArray) -> Float[Array, ""]:
    """The mean time of 60 customers in three stations in a row, plus the cost of fast service."""
    draws = jax.random.exponential(key, (60, 4))
    arrivals = times = jnp.cumsum(draws[:, 0] / 1.5)
    for station in range(3):
        service = draws[:, station + 1] / rates[station]
        work = jnp.cumsum(service)
        times = work + jax.lax.cummax(times - work + service)  # Lindley's recursion
    return jnp.mean(times - arrivals) + jnp.array([0.05, 0.1, 0.2]) @ rates**2


def inventory(policy: Float[Array, " 2"], key: PRNGKeyArray) -> Float[Array, ""]:
    """The daily cost of ordering up to s + Q whenever the position falls below s."""
    reorder, quantity = policy

    def day(state: Any, demand: Array) -> Any:
        stock, on_order = state
        stock = stock + on_order[0] - demand
        position = stock + on_order[1:].sum()
        order = jnp.where(position < reorder, reorder + quantity - position, 0)
        cost = 300 * (order > 0) + jnp.maximum(stock, 0) + 6 * jnp.maximum(-stock, 0)
        return (stock, jnp.append(on_order[1:], order)), cost

    demands = 100 * jax.random.exponential(key, (80,))
    return jax.lax.scan(day, (reorder + quantity, jnp.zeros(3)), demands)[1][20:].mean()


_ARCS = ((0, 1), (0, 2), (1, 2), (1, 3), (2, 4), (3, 4), (1, 5), (3, 5), (4, 6), (5, 6))


def network(means: Float[Array, " 10"], key: PRNGKeyArray) -> Float[Array, ""]:
    """The longest path through ten activities of random length, plus the cost of short ones."""
    lengths = means * jax.random.exponential(key, (len(_ARCS),))
    reached = [jnp.zeros(())] * 7
    for (tail, head), length in zip(_ARCS, lengths, strict=True):
        reached[head] = jnp.maximum(reached[head], reached[tail] + length)
    return reached[-1] + jnp.sum(1 / means)


def newsvendor(stock: Float[Array, " 4"], key: PRNGKeyArray) -> Float[Array, ""]:
    """The loss on four goods. Of those who miss one, a third try the next."""
    demand = jnp.array([20.0, 150.0, 60.0, 900.0]) * jax.random.weibull_min(key, 1.0, 2.0, (4,))
    demand += jnp.roll(jnp.maximum(demand - stock, 0), 1) / 3
    prices, costs = jnp.array([90.0, 12.0, 25.0, 2.0]), jnp.array([50.0, 5.0, 17.0, 0.7])
    return costs @ stock - prices @ jnp.minimum(stock, demand)


class Model(NamedTuple):
    """A simulation, its start, its lower bound, and the first step that peers are given."""

    simulate: Callable[..., Array]
    start: tuple[float, ...]
    lower: float
    step: float


MODELS = {
    "queue": Model(queue, (6.0,) * 3, 0.1, 2.0),
    "inventory": Model(inventory, (900.0, 900.0), 0.0, 300.0),
    "network": Model(network, (6.0,) * 10, 0.01, 2.0),
    "newsvendor": Model(newsvendor, (0.0,) * 4, 0.0, 50.0),
}


class Simulation(randjax.Problem):
    """A simulation with its `key`. Only a peer is `told` a first step."""

    def __init__(self, function: str, *, told: bool) -> None:
        model = MODELS[function]
        super().__init__(
            model.simulate,
            x0=np.array(model.start),
            bounds=(model.lower, np.inf),
            scale=model.step if told else None,
            minimum=_gap(function)[1],
            noise_free=functools.partial(_expectation, function),
        )

    def score(self, regret: float) -> float:
        """The share of the start's regret that is gone."""
        first, optimum = _gap(self.name)
        return max(1 - regret / (first - optimum), 0.0)


@functools.partial(jax.jit, static_argnums=0)
def _expectation(name: str, x: Any) -> Float[Array, ""]:
    keys = jax.random.split(jax.random.key(0), _SCORING_REPLICATIONS)
    return jax.vmap(MODELS[name].simulate, (None, 0))(x, keys).mean()


@functools.cache
def _gap(name: str) -> tuple[float, float]:
    """The expected value at the start, and its minimum as COBYQA finds it."""
    from scipy.optimize import minimize

    model = MODELS[name]
    best = minimize(
        lambda logs: float(_expectation(name, model.lower + np.exp(logs))),
        np.log(np.full(len(model.start), model.step)),
        method="COBYQA",
        options={"final_tr_radius": 3e-3},
    )
    return float(_expectation(name, np.array(model.start))), float(best.fun)
