"""The lowest point of an evolution that noise has halted, and whether it was luck.

Such a run samples widely and sees only the trend, so it steps over narrow basins. Now and then
its lowest point is measured again. If that stays far below the run's level, the run moves there.
Noise of one size hardly ever passes this test; noise that shrinks with the value does.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from randjax.algorithms.auto import run as runs
from randjax.compiler.control_flow import select

# The batches from one trial to the next, and how `settled` a run must be to hold one.
_PAUSE, _SETTLED = 16, 0.35
# So many fresh values in a row must lie in this lowest share of the way up to the run's level.
_PROOFS, _LOW_SHARE = 4, 0.4
_ZOOM = 0.3


class Elite(NamedTuple):
    """The lowest point since the last trial, in free coordinates.

    Attributes:
        floor: The lowest value of any evolution.
        wait: The batches until it may be tried.
        proofs: Its low values so far, while it is on trial.
    """

    point: Float[Array, " d"]
    value: Float[Array, ""]
    floor: Float[Array, ""]
    wait: Int[Array, ""]
    proofs: Int[Array, ""]


def begin(run: runs.Run, floor: Float[Array, ""] | float = jnp.inf) -> Elite:
    """No point yet."""
    zero = jnp.zeros_like(run.level)
    return Elite(run.gaussian.mean, zero + jnp.inf, zero + floor, jnp.int32(_PAUSE), jnp.int32(0))


def is_due(elite: Elite, run: runs.Run, rows: int) -> Bool[Array, ""]:
    """Whether the next probe should measure it."""
    return (elite.wait <= 0) & run.noisy & (runs.settled(run, rows) > _SETTLED)


def review(
    elite: Elite,
    run: runs.Run,
    tried: Bool[Array, ""],
    points: Float[Array, "b d"],
    values: Float[Array, " b"],
) -> tuple[Elite, runs.Run]:
    """Take in a batch, whose probe may have `tried` the elite. The run moves if that is proved."""
    low = tried & (values[0] - elite.floor < _LOW_SHARE * (run.level - elite.floor))
    proofs = elite.proofs + low.astype(jnp.int32)
    proved = proofs >= _PROOFS
    over = tried & (proved | ~low)
    row = jnp.argmin(values)
    replaced = over | ((values[row] < elite.value) & (proofs == 0))
    return Elite(
        *select(replaced, (points[row], values[row]), (elite.point, elite.value)),
        floor=jnp.minimum(elite.floor, values[row]),
        wait=jnp.where(over, _PAUSE, elite.wait - 1),
        proofs=jnp.where(over, 0, proofs),
    ), select(proved, _moved(run, elite.point), run)


def _moved(run: runs.Run, point: Float[Array, " d"]) -> runs.Run:
    """A narrower run about the point. It keeps the shape, and forgets its averages."""
    gaussian, zeros = run.gaussian, jnp.zeros_like(point)
    gaussian = gaussian._replace(
        mean=point, step_size=_ZOOM * gaussian.step_size, shift=zeros, step_path=zeros
    )
    zero = zeros[0]
    return run._replace(
        gaussian=gaussian, spread=zero, slow_spread=zero, least_spread=zero + jnp.inf
    )
