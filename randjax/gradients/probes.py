"""Evaluate the probes of an estimate and combine them, one direction in memory at a time."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from randjax import sampling
from randjax.core.fields import is_traced
from randjax.gradients.estimators import Coordinate, Estimator, Leaves, dimension, working_dtype

# How many probes each kind of difference makes along a direction: at +Δ, then at −Δ.
SIDES = {"two-sided": 2, "one-sided": 1, "one-point": 1}

Evaluate: TypeAlias = Callable[[Leaves, PRNGKeyArray], tuple[Float[Array, ""], Any]]


@dataclasses.dataclass(frozen=True)
class Plan:
    """The static settings of an estimate."""

    estimator: Estimator
    directions: int | None
    difference: str
    common_noise: bool
    batch_size: int
    exact_value: bool

    def count(self, leaves: Leaves) -> int:
        """The number of directions."""
        if self.directions is not None:
            return self.directions
        if not isinstance(self.estimator, Coordinate):
            return 1
        if dimension(leaves) >= 2**30:
            raise ValueError(
                f"Cannot sweep {dimension(leaves)} axes. Set directions=, or use estimator='spsa'."
            )
        return dimension(leaves)


def estimate(
    plan: Plan, evaluate: Evaluate, leaves: Leaves, radii: Leaves, key: PRNGKeyArray
) -> tuple[Float[Array, ""], Any, Leaves]:
    """Return the value, the auxiliary output if the centre is evaluated, and the gradient."""
    direction_key, noise_key, centre_key = sampling.split(key, 3)
    count = plan.count(leaves)
    # Outside jit a compiled loop would compile again on every call, so Python loops instead.
    staged = is_traced(direction_key, leaves)

    def probe(number: Int[Array, ""]) -> Float[Array, ""]:
        direction, side = number % count, 1 - 2 * (number // count)
        if not plan.common_noise:
            objective_key = sampling.fold_in(noise_key, number)
        elif plan.difference == "one-sided":
            objective_key = centre_key  # The centre is the other half of every pair.
        else:
            objective_key = sampling.fold_in(noise_key, direction)
        point = _displace(plan.estimator, leaves, radii, direction_key, direction, side)
        return evaluate(point, objective_key)[0]

    # One loop over all probes compiles the objective once and reuses one perturbed copy.
    numbers = jnp.arange(SIDES[plan.difference] * count, dtype="int32")
    values = _map(probe, numbers, min(plan.batch_size, count), staged).reshape(-1, count)

    aux = None
    if plan.exact_value or plan.difference == "one-sided":
        value, aux = evaluate(leaves, centre_key)
    else:
        finite = jnp.isfinite(values)
        mean = jnp.sum(jnp.where(finite, values, 0) / jnp.sum(finite, dtype=values.dtype))
        value = jnp.where(finite.any(), mean, values[0, 0])

    if plan.difference == "two-sided":
        changes = values[0] / 2 - values[1] / 2
    elif plan.difference == "one-sided":
        changes = values[0] - value
    else:
        changes = values[0]
    return value, aux, _combine(plan.estimator, leaves, radii, direction_key, changes)


def _map(fn: Callable[[Array], Array], items: Array, batch_size: int, staged: bool) -> Array:
    """Apply `fn` to each item, `batch_size` at a time."""
    if len(items) == 1 or (batch_size == 1 and not staged):
        return jnp.stack([fn(item) for item in items])
    if staged:
        return jax.lax.map(fn, items, batch_size=None if batch_size == 1 else batch_size)
    starts = range(0, len(items), batch_size)
    return jnp.concatenate([jax.vmap(fn)(items[i : i + batch_size]) for i in starts])


def _draw(
    estimator: Estimator, leaves: Leaves, key: PRNGKeyArray, direction: Int[Array, ""]
) -> tuple[Leaves, Leaves]:
    """Regenerate one direction. Axes follow on from a random one, so none repeats needlessly."""
    dim, index = dimension(leaves), None
    if isinstance(estimator, Coordinate) and dim < 2**30:
        index = jax.random.randint(sampling.fold_in(key, 2**31 - 1), (), 0, dim, "int32")
        index += direction % dim
    return estimator.draw(sampling.fold_in(key, direction), leaves, index)


@functools.partial(jax.jit, static_argnums=0)
def _displace(
    estimator: Estimator,
    leaves: Leaves,
    radii: Leaves,
    key: PRNGKeyArray,
    direction: Int[Array, ""],
    side: Int[Array, ""],
) -> Leaves:
    """x + side·radius·Δ, in the dtype of each leaf."""
    perturbation, _ = _draw(estimator, leaves, key, direction)
    rounding_key = sampling.fold_in(key, 2**30 + direction)
    moved = []
    for i, (leaf, radius, delta) in enumerate(zip(leaves, radii, perturbation, strict=True)):
        sign = side.astype(delta.dtype)
        point = leaf.astype(delta.dtype) + sign * radius * delta
        if point.dtype != leaf.dtype:
            # Rounding the mirror image with the same draws keeps a pair symmetric.
            point = sign * _round_at_random(sampling.fold_in(rounding_key, i), sign * point, leaf)
        moved.append(point.astype(leaf.dtype))
    return moved


def _round_at_random(key: PRNGKeyArray, exact: Float[Array, "..."], like: Array) -> Array:
    """Round float32 to one of its two neighbours in `like`'s dtype, with no error on average.

    Rounding to the nearest would drop any step below half a spacing: 0.004 at 1 in bfloat16.
    """
    info = jnp.finfo(like.dtype)
    exponent_bits = jax.lax.bitcast_convert_type(exact, jnp.int32) & 0x7F800000
    power_of_two = jax.lax.bitcast_convert_type(exponent_bits, jnp.float32)
    finest = max(float(info.smallest_subnormal), float(jnp.finfo(jnp.float32).tiny))
    spacing = jnp.maximum(power_of_two * float(info.eps), finest)
    below = jnp.floor(exact / spacing)
    round_up = sampling.uniform(key, exact.shape, jnp.float32) < exact / spacing - below
    rounded = jnp.where(round_up, below + 1, below) * spacing
    return jnp.where(jnp.isfinite(exact), rounded, exact)


@functools.partial(jax.jit, static_argnums=0)
def _combine(
    estimator: Estimator,
    leaves: Leaves,
    radii: Leaves,
    key: PRNGKeyArray,
    changes: Float[Array, " directions"],
) -> Leaves:
    """The mean of change·K/radius over the directions whose change is finite."""
    finite = jnp.isfinite(changes)
    # An axis says nothing about the others, so losing one must not scale them up.
    is_axis = isinstance(estimator, Coordinate)
    count = len(changes) if is_axis else jnp.maximum(jnp.sum(finite, dtype=changes.dtype), 1)
    shares = jnp.where(finite, changes, 0) / count

    def add(totals: Leaves, item: tuple[Array, Array]) -> tuple[Leaves, None]:
        direction, share = item
        _, weights = _draw(estimator, leaves, key, direction)
        return [t + share.astype(t.dtype) * w for t, w in zip(totals, weights, strict=True)], None

    # Zeros that depend on the probes are made after them, and so can reuse their memory.
    totals = [jnp.full_like(leaf, 0 * shares[0], working_dtype(leaf)) for leaf in leaves]
    directions = jnp.arange(len(changes), dtype="int32")
    totals, _ = jax.lax.scan(add, totals, (directions, shares), unroll=len(changes) == 1)

    gradient = []
    for leaf, radius, total in zip(leaves, radii, totals, strict=True):
        largest = float(jnp.finfo(leaf.dtype).max)
        slope = jnp.clip(total * jnp.where(radius > 0, 1 / radius, 0), -largest, largest)
        # No probe moves an infinite entry. Reading the leaf also passes its sharding on.
        gradient.append(jnp.where(jnp.isfinite(leaf), slope, 0).astype(leaf.dtype))
    return gradient
