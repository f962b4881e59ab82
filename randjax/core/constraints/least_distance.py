"""The shortest z with `normals @ z <= offsets`, for rows of unit length, in JAX and in NumPy.

Each solver also says whether there is such a z. A row may miss its offset by its `slack`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from randjax.compiler.control_flow import select

_SEARCHING, _SOLVED, _EMPTY = range(3)
_PIVOTS_PER_DIM = 6


def on_host(
    normals: Float[np.ndarray, "m d"],
    offsets: Float[np.ndarray, " m"],
    slack: Float[np.ndarray, " m"],
) -> tuple[Float[np.ndarray, " d"], bool]:
    """Lawson and Hanson's (1974) reduction to non-negative least squares."""
    from scipy.optimize import nnls

    dim = normals.shape[1]
    for limits in (offsets, offsets + slack):
        unit = -limits.min()
        if unit <= 0:
            return np.zeros(dim), True
        near = limits < 1e9 * unit
        system = -np.vstack([normals[near].T, limits[near] / unit])
        try:
            weights, miss = nnls(system, np.eye(1, dim + 1, dim)[0], maxiter=30 * (dim + 1))
        except RuntimeError:  # It cycles among rows that depend on one another.
            continue
        if miss > 1e-7:
            z = unit / miss**2 * (system[:dim] @ weights)
            if np.all(normals @ z <= offsets + 2 * slack + 1e-6 * abs(z).max()):
                return z, True
    return np.zeros(dim), False


class _Search(NamedTuple):
    """Up to d rows hold with equality, each in a slot.

    Attributes:
        owners: Each slot's row, or -1.
        inverse: The pseudo-inverse of those rows.
        projector: Onto the directions that keep them.
        entering, pull: The violated row that is on its way in, or -1, and its multiplier.
    """

    z: Float[Array, " d"]
    owners: Int[Array, " d"]
    multipliers: Float[Array, " d"]
    inverse: Float[Array, "d d"]
    projector: Float[Array, "d d"]
    entering: Int[Array, ""]
    pull: Float[Array, ""]
    pivots: Int[Array, ""]
    status: Int[Array, ""]


@jax.default_matmul_precision("highest")
def in_jax(
    normals: Float[Array, "m d"], offsets: Float[Array, " m"], slack: Float[Array, " m"]
) -> tuple[Float[Array, " d"], Bool[Array, ""]]:
    """Goldfarb and Idnani's (1983) dual method, with rank-one updates and so no factorisation."""
    (count, dim), eps = normals.shape, float(jnp.finfo(normals.dtype).eps)
    slots, rows = jnp.arange(dim), jnp.arange(count)

    def pivot(search: _Search) -> _Search:
        z, owners, multipliers, inverse, projector, entering, pull, pivots, _ = search
        excess = normals @ z - offsets
        held = jnp.any(rows[:, None] == owners[None], axis=1)
        beyond = jnp.where(held, 0, excess - slack - 16 * eps * jnp.linalg.norm(z))
        solved = (entering < 0) & (jnp.max(beyond) <= 0)
        entering = jnp.where(entering < 0, jnp.argmax(beyond).astype(jnp.int32), entering)

        normal = normals[entering]
        direction, yielding = projector @ (projector @ normal), inverse @ normal
        square = direction @ direction
        full = jnp.where(square > (500 * eps) ** 2, excess[entering] / square, jnp.inf)
        ratios = jnp.where((owners >= 0) & (yielding > 100 * eps), multipliers / yielding, jnp.inf)
        length = jnp.minimum(full, jnp.min(ratios))
        joins = full <= length
        slot = slots == jnp.where(joins, jnp.argmin(owners), jnp.argmin(ratios))

        # The row that joins takes `direction` from the projector; one that leaves gives its own.
        change = jnp.where(joins, direction, jnp.sum(jnp.where(slot[:, None], inverse, 0), axis=0))
        dual = change / (change @ change)
        inverse -= jnp.outer(jnp.where(joins, yielding, inverse @ change), dual)
        moved = _Search(
            z=z - jnp.where(full < jnp.inf, length, 0) * direction,
            owners=jnp.where(slot, jnp.where(joins, entering, -1), owners),
            multipliers=jnp.where(slot, pull + length, multipliers - length * yielding),
            inverse=jnp.where(slot[:, None], jnp.where(joins, dual, 0)[None], inverse),
            projector=projector + jnp.outer(jnp.where(joins, -change, change), dual),
            entering=jnp.where(joins, -1, entering),
            pull=jnp.where(joins, 0, pull + length),
            pivots=pivots + 1,
            status=search.status,
        )
        ended = search._replace(status=jnp.where(solved, _SOLVED, _EMPTY).astype(jnp.int32))
        return select(solved | ~(length < jnp.inf), ended, moved)

    def unfinished(search: _Search) -> Bool[Array, ""]:
        return (search.status == _SEARCHING) & (search.pivots < _PIVOTS_PER_DIM * (dim + 2))

    zeros, eye = jnp.zeros(dim, normals.dtype), jnp.eye(dim, dtype=normals.dtype)
    nobody, none = jnp.full(dim, -1, jnp.int32), jnp.int32(0)
    start = _Search(zeros, nobody, zeros, 0 * eye, eye, none - 1, zeros[0], none, none)
    found = jax.lax.while_loop(unfinished, pivot, start)
    return found.z, found.status == _SOLVED
