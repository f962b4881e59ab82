"""Four small stochastic simulations with open bounds. The budget counts replications.

A run scores the share of the gap between the start and the optimum that its answer closes.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from case import Case, Key, Point, Points, Values
from jaxtyping import Array, Float, PRNGKeyArray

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


class Simulation(Case):
    """A peer's evaluation is the mean of some replications, the same ones at every point.

    The variant is their number. randjax gets the simulation itself, with its `key`.
    """

    def __init__(self, key: Key) -> None:
        replications = int(key.variant)
        super().__init__(key, key.budget // replications)
        model = MODELS[key.function]
        self.start, self.step = np.array(model.start), np.full(key.dim, model.step)
        self.bounds = np.full(key.dim, model.lower), np.full(key.dim, np.inf)
        self._streams = jax.random.split(jax.random.key(self.seed % 2**31), replications)

    def objective(self) -> Any:
        return MODELS[self.key.function].simulate

    def observe(self, points: Points) -> Values:
        return np.array([_mean(self.key.function, point, self._streams) for point in points], float)

    def score(self, point: Point) -> float:
        name = self.key.function
        first, optimum = _gap(name)
        return max((first - _expectation(name, self.clip(point))) / (first - optimum), 0.0)


@functools.partial(jax.jit, static_argnums=0)
def _mean(name: str, x: Point, keys: PRNGKeyArray) -> Float[Array, ""]:
    return jax.vmap(MODELS[name].simulate, (None, 0))(x, keys).mean()


def _expectation(name: str, x: Point) -> float:
    return float(_mean(name, x, jax.random.split(jax.random.key(0), _SCORING_REPLICATIONS)))


@functools.cache
def _gap(name: str) -> tuple[float, float]:
    """The expected value at the start, and its minimum as Powell's method finds it."""
    from scipy.optimize import minimize

    model = MODELS[name]
    best = minimize(
        lambda logs: _expectation(name, model.lower + np.exp(logs)),
        np.log(np.full(len(model.start), model.step)),
        method="Powell",
        options={"xtol": 1e-2, "ftol": 1e-4},
    )
    return _expectation(name, np.array(model.start)), best.fun
