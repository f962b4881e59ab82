"""Measuring some points several times each, through batches of a fixed size."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int


class Replications(NamedTuple):
    """A request for measurements, and those made so far.

    Attributes:
        wanted: The rows of `points` to measure, `repeats` times each.
        shared: Replication j of every point uses the random stream j. Otherwise each is fresh.
        told: The rows of the batches so far.
        means, counts: Of the finite values, for the even and the odd replications.
    """

    points: Float[Array, "b d"]
    wanted: Bool[Array, " b"]
    repeats: Int[Array, ""]
    shared: Bool[Array, ""]
    told: Int[Array, ""]
    means: Float[Array, "2 b"]
    counts: Float[Array, "2 b"]

    @property
    def done(self) -> Bool[Array, ""]:
        return self.told >= self.repeats * jnp.sum(self.wanted, dtype=jnp.int32)

    @property
    def values(self) -> Float[Array, " b"]:
        """Each point's mean, or `inf` if most of its values were not finite."""
        count = jnp.sum(self.counts, axis=0)
        mean = self.means[0] + self.counts[1] / count * (self.means[1] - self.means[0])
        return jnp.where(2 * count >= self.repeats.astype(count.dtype), mean, jnp.inf)

    @property
    def imbalance(self) -> Float[Array, " b"]:
        """How far the even replications' mean lies above that of all. Its size is an error bar."""
        return jnp.where(jnp.all(self.counts > 0, axis=0), (self.means[0] - self.means[1]) / 2, 0)


def order(
    points: Float[Array, "b d"], wanted: Bool[Array, " b"], repeats: Int[Array, ""], shared: Array
) -> Replications:
    """A request that has yet to be measured."""
    zeros = jnp.zeros((2, len(points)), points.dtype)
    return Replications(points, wanted, repeats, shared, jnp.int32(0), zeros, zeros)


def next_batch(
    request: Replications,
) -> tuple[Float[Array, "b d"], Bool[Array, " b"], Int[Array, " b"]]:
    """The next batch: its points, its mask and its streams."""
    chosen, replication = _assignment(request)
    points = jnp.sum(jnp.where(chosen[:, :, None], request.points[None], 0), axis=1)
    mask = chosen.any(axis=1)
    numbers = jnp.where(request.shared, replication, -1)
    return jnp.where(mask[:, None], points, request.points[:1]), mask, numbers


def record(
    request: Replications, points: Float[Array, "b d"], values: Float[Array, " b"]
) -> Replications:
    """Note the values of the last batch, and its points as the core has passed them on."""
    chosen, replication = _assignment(request)
    points = jnp.where(
        chosen.any(axis=0)[:, None], points[jnp.argmax(chosen, axis=0)], request.points
    )
    halves = replication[None] % 2 == jnp.arange(2, dtype=jnp.int32)[:, None]
    counted = (halves & jnp.isfinite(values)[None])[:, :, None] & chosen[None]
    counts = request.counts + jnp.sum(counted, axis=1, dtype=values.dtype)
    excess = jnp.where(counted, values[None, :, None] - request.means[:, None], 0)
    means = request.means + jnp.sum(excess / jnp.maximum(counts, 1)[:, None], axis=1)
    return request._replace(
        points=points, told=request.told + len(values), means=means, counts=counts
    )


def padded(rows: Float[Array, "q ..."], count: int) -> Float[Array, "b ..."]:
    """`count` rows, of which those beyond the given ones repeat the first."""
    return jnp.concatenate([rows, jnp.broadcast_to(rows[:1], (count - len(rows), *rows.shape[1:]))])


def _assignment(request: Replications) -> tuple[Bool[Array, "b b"], Int[Array, " b"]]:
    """Which point each row measures, and which of its replications."""
    place = jnp.cumsum(request.wanted, dtype=jnp.int32)
    jobs = request.told + jnp.arange(len(place), dtype=jnp.int32)
    replication, turn = jnp.divmod(jobs, jnp.maximum(place[-1], 1))
    chosen = request.wanted[None] & (place[None] == turn[:, None] + 1)
    return chosen & (replication < request.repeats)[:, None], replication
