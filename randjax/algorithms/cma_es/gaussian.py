"""The search distribution of CMA-ES and its update.

Samples are `mean + step_size · scale · A z`, with z standard normal. The update multiplies the
factor A by `I + Δ/2` where CMA-ES multiplies the covariance by `I + Δ`, so it needs no
decomposition (Beyer and Sendhoff, 2017). The learning rates are those of Akimoto and Hansen
(2020), which serve both the full and the diagonal form.

A generation is a whole number of batches, each ranked by itself. A population can therefore grow
without limit while every shape stays fixed.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from randjax.algorithms.cma_es import discrete
from randjax.algorithms.shared.folding import reflect, unfold
from randjax.algorithms.shared.ranks import rank
from randjax.compiler.control_flow import fusion_barrier
from randjax.core.state import Guide
from randjax.core.task import Task

MAX_FULL_DIM = 100
_FLAT_BATCHES, _BLIND_BATCHES = 5, 20
_DEVIATIONS_ACROSS_BOUNDS = 3
# A path kept in units of z ages as the factor changes, so ours is shorter than the published one,
# and the shape learns this much faster to keep CMA-ES's pace.
_HASTE = 1.25


class Gaussian(NamedTuple):
    """The distribution, in the free coordinates of `fold`, and the generation under way.

    Attributes:
        factor: A, or its diagonal. Its rows have a mean square length of one.
        step_path, shape_path: Fading sums of the mean's moves, in units of z.
        batches: The batches in a generation.
        told: The batches of this generation so far.
        shift: Their weighted sum of z.
        shift_variance: Its variance in each coordinate if selection were random.
    """

    mean: Float[Array, " d"]
    step_size: Float[Array, ""]
    factor: Float[Array, "d d"] | Float[Array, " d"]
    step_path: Float[Array, " d"]
    shape_path: Float[Array, " d"]
    batches: Float[Array, ""]
    told: Float[Array, ""]
    shift: Float[Array, " d"]
    shift_variance: Float[Array, ""]


class Draws(NamedTuple):
    """Standard normal rows z, and the directions A z."""

    normals: Float[Array, "b d"]
    directions: Float[Array, "b d"]


class Progress(NamedTuple):
    """The signs that a run has ended.

    Attributes:
        record: The lowest median of a batch whose values differed.
        stalled: The batches since that record.
        flat: The batches in a row whose values did not differ.
    """

    record: Float[Array, ""]
    stalled: Int[Array, ""]
    flat: Int[Array, ""]


def no_progress(task: Task) -> Progress:
    """The progress of a new run."""
    return Progress(jnp.array(jnp.inf, task.dtype), jnp.int32(0), jnp.int32(0))


def default_step_size(dim: int) -> float:
    """1, or less where the mean's random moves would outweigh its progress."""
    return min(1.0, 7 / math.sqrt(dim))


def default_population(dim: int) -> int:
    """Hansen's 4 + ⌊3 ln d⌋."""
    return 4 + int(3 * math.log(dim))


def begin(
    x: Float[Array, " d"], step_size: ArrayLike, batches: ArrayLike, task: Task, *, diagonal: bool
) -> Gaussian:
    """A distribution about the feasible point `x`, with one step size or one for each axis."""
    zero, zeros = jnp.zeros((), task.dtype), jnp.zeros_like(x)
    size, axes = jnp.asarray(step_size, task.dtype), jnp.ones_like(x)
    if size.ndim == 1:
        mean = jnp.sqrt(jnp.mean(size**2))
        size, axes = mean, size / mean
    return Gaussian(
        mean=unfold(x, task),
        step_size=size,
        factor=axes if diagonal else jnp.diag(axes),
        step_path=zeros,
        shape_path=zeros,
        batches=jnp.asarray(batches, task.dtype),
        told=zero,
        shift=zeros,
        shift_variance=zero,
    )


def stretch(gaussian: Gaussian, normals: Float[Array, "b d"]) -> Draws:
    """Give standard normal rows the distribution's shape."""
    if gaussian.factor.ndim == 1:
        return Draws(normals, normals * gaussian.factor[None])
    return Draws(normals, jnp.einsum("bj,ij->bi", normals, gaussian.factor, precision="highest"))


def points(gaussian: Gaussian, draws: Draws, task: Task) -> Float[Array, "b d"]:
    """The points of some draws, in free coordinates."""
    offsets = draws.directions * (gaussian.step_size * task.scale)[None]
    return discrete.with_options(gaussian.mean, offsets, task)


def guide(gaussian: Gaussian, task: Task) -> Guide | None:
    """Under constraints, a sample moves to the feasible point that is nearest in units of z."""
    if not task.constrained:
        return None
    factor = jnp.diag(gaussian.factor) if gaussian.factor.ndim == 1 else gaussian.factor
    return Guide((gaussian.step_size * task.scale)[:, None] * factor, task.lower, task.upper)


def penalised(
    ranks: Float[Array, " b"],
    distance: Float[Array, " b"] | None,
    usable: Bool[Array, " b"],
    dim: int,
) -> Float[Array, " b"]:
    """Ranks that also count how far each sample was repaired, if there are constraints.

    Beyond a constraint the values are level, so this alone holds the mean near the feasible set.
    The weight is Sakamoto and Akimoto's (2022) in purpose: it grows as the samples lie farther out.
    """
    if distance is None:
        return ranks
    nearer = jnp.sum(usable[None] & (distance[None] < distance[:, None]), axis=1, dtype=ranks.dtype)
    square = jnp.sum(jnp.where(usable, distance**2, 0)) / jnp.maximum(jnp.sum(usable), 1)
    weight = jnp.minimum(square.astype(ranks.dtype) / dim, len(ranks))
    return rank(ranks + weight * jnp.where(usable, nearer, len(ranks)))


def is_flat(values: Float[Array, " b"]) -> Bool[Array, ""]:
    """Whether the values differ by no more than rounding, or none is finite."""
    lowest = jnp.min(values)
    return jnp.max(values) <= lowest + 2 * float(jnp.finfo(values.dtype).eps) * abs(lowest)


def log_weights(
    values: Float[Array, " b"], ranks: Float[Array, " b"], count: Array | int, flat: Bool[Array, ""]
) -> Float[Array, " b"]:
    """Positive for the better half of the first `count` ranks, negative for the worse half.

    A value that is not finite never attracts, and a flat batch teaches nothing.
    """
    weights = jnp.where((ranks < count) & ~flat, jnp.log((count + 1) / (2 * ranks + 2)), 0)
    return jnp.where(jnp.isfinite(values), weights, jnp.minimum(weights, 0))


def learn(
    gaussian: Gaussian,
    draws: Draws,
    weights: Float[Array, " b"],
    task: Task,
    *,
    shape_rate: Array | float = 1.0,
    mirrored: bool = False,
) -> Gaussian:
    """Learn the shape from one batch; if it ends a generation, move and adapt the step size.

    In a `mirrored` batch, the rows after the first are some z and then their negatives.
    """
    dim, normals = task.dim, draws.normals
    good, bad = _shares(weights), _shares(-weights)
    told = gaussian.told + 1
    ends = told >= gaussian.batches
    rates = _rates(len(weights), gaussian.batches, dim, diagonal=gaussian.factor.ndim == 1)

    good, bad, rates, shape_rate = fusion_barrier(
        (good, bad, rates, jnp.asarray(shape_rate, task.dtype))
    )

    shift = gaussian.shift + jnp.sum(good[:, None] * normals, axis=0)
    variance = jnp.sum(good**2)
    if mirrored:
        variance = good[0] ** 2 + jnp.sum(jnp.subtract(*jnp.split(good[1:], 2)) ** 2)
    shift_variance = gaussian.shift_variance + variance
    shift, shift_variance = fusion_barrier((shift, shift_variance))
    moves = ends & (shift_variance > 0)
    unit_shift = shift * jax.lax.rsqrt(jnp.where(moves, shift_variance, 1))
    step_path = _fade(gaussian.step_path, unit_shift, jnp.where(moves, rates.step_path, 0))
    length = jnp.sqrt(jnp.sum(step_path**2) / dim) / (1 - 1 / (4 * dim) + 1 / (21.0 * dim**2))
    # While the step size is far too small, a long path says nothing about the shape.
    steady = length < 1.4 + 2 / (dim + 1)
    shape_path = _fade(
        gaussian.shape_path, jnp.where(steady, unit_shift, 0), jnp.where(moves, rates.shape_path, 0)
    )
    growth = jnp.where(moves, jnp.minimum(rates.step_size * (length - 1), 1), 0)

    # Long unsuccessful steps count as if of average length, which keeps the factor regular.
    lengths = jnp.maximum(jnp.mean(normals**2, axis=1), 1e-6)
    pulls = shape_rate * rates.rank_mu * (good - rates.active * bad / lengths)
    path_pull = jnp.where(moves, shape_rate * rates.rank_one, 0)
    decay = path_pull + shape_rate * rates.rank_mu * jnp.sum(good - rates.active * bad)
    shape_path, growth, pulls, path_pull, decay = fusion_barrier(
        (shape_path, growth, pulls, path_pull, decay)
    )
    if gaussian.factor.ndim == 1:
        change = jnp.sum(pulls[:, None] * normals**2, axis=0) + path_pull * shape_path**2
        factor = gaussian.factor * jnp.exp((change - decay) / 2)
    else:
        change = jnp.einsum(
            "bi,bj->ij", pulls[:, None] * draws.directions, normals, precision="highest"
        )
        change += jnp.outer(path_pull * _apply(gaussian.factor, shape_path), shape_path)
        factor = (1 - decay / 2) * gaussian.factor + change / 2

    move = _apply(gaussian.factor, shift) * task.scale
    mean = gaussian.mean + jnp.where(moves, gaussian.step_size / told, 0) * move
    if task.unordered is not None:
        best = points(gaussian, draws, task)[jnp.argmax(weights)]
        mean = jnp.where(task.unordered, jnp.where(jnp.max(weights) > 0, best, gaussian.mean), mean)
    return Gaussian(
        mean=mean,
        step_size=gaussian.step_size * jnp.exp(growth),
        factor=factor,
        step_path=step_path,
        shape_path=shape_path,
        batches=gaussian.batches,
        told=jnp.where(ends, 0, told),
        shift=jnp.where(ends, 0, shift),
        shift_variance=jnp.where(ends, 0, shift_variance),
    )


def review(
    gaussian: Gaussian, progress: Progress, value: Array, flat: Bool[Array, ""], task: Task
) -> tuple[Gaussian, Progress, Bool[Array, ""]]:
    """Note a batch's typical value, keep the distribution sound, and say if the run is spent."""
    improved = ~flat & (value < progress.record)
    progress = Progress(
        record=jnp.where(improved, value, progress.record),
        stalled=jnp.where(improved, 0, progress.stalled + 1),
        flat=jnp.where(flat, progress.flat + 1, 0),
    )
    # Until some values differ, it is unknown which way the step size is wrong. So it goes through
    # 2, 1/2, 4, 1/4, ... times its first value.
    blind = flat & jnp.isinf(progress.record)
    doublings = jnp.where(progress.flat % 2 == 1, progress.flat, -progress.flat)
    zoom = jnp.exp2(jnp.where(blind, doublings, 0).astype(task.dtype))
    gaussian, collapsed = _tidy(
        fusion_barrier(gaussian._replace(step_size=gaussian.step_size * zoom)), task
    )
    exhausted = collapsed | (progress.flat >= _FLAT_BATCHES)
    return fusion_barrier(
        (gaussian, progress, jnp.where(blind, progress.flat >= _BLIND_BATCHES, exhausted))
    )


def _tidy(gaussian: Gaussian, task: Task) -> tuple[Gaussian, Bool[Array, ""]]:
    """Mirror the distribution into the box, and keep it within its width and the floats' range.

    Also says whether it has collapsed: no coordinate can change any more.
    """
    factor, limits = gaussian.factor, jnp.finfo(task.dtype)
    rows = abs(factor) if factor.ndim == 1 else jnp.sqrt(jnp.sum(factor**2, axis=1))
    widest = jnp.full_like(rows, float(limits.max) ** 0.25)
    free = task.lower < task.upper
    if task.bounds is not None:
        width = (task.upper - task.lower) / (_DEVIATIONS_ACROSS_BOUNDS * task.scale)
        widest = jnp.where(free, jnp.minimum(width, widest), widest)
    if task.period is not None:
        widest = jnp.minimum(widest, task.period / (_DEVIATIONS_ACROSS_BOUNDS * task.scale))
    kept = jnp.minimum(rows, widest / gaussian.step_size)
    if task.discrete is not None:
        deviations = discrete.deviations_to_edge(task, default_population(task.dim))
        narrowest = 0.5 / (deviations * task.scale * gaussian.step_size)
        kept = jnp.where(task.discrete & free, jnp.maximum(kept, narrowest), kept)
    size = jnp.sqrt(jnp.mean(kept**2))
    rescale = kept / (jnp.maximum(rows, float(limits.tiny)) * size)
    mean = reflect(gaussian.mean, task)
    if task.bounds is not None:
        rescale = jnp.where(mean == gaussian.mean, rescale, -rescale)
    finest = float(limits.eps) * (abs(gaussian.mean) / task.scale + float(limits.eps) ** 0.5)
    collapsed = ~jnp.any(free & (gaussian.step_size * kept > finest))
    if task.discrete is not None:
        reach = deviations * gaussian.step_size * kept * task.scale
        mean = discrete.near_an_edge(mean, reach, task)
        reals = free & ~task.discrete
        collapsed |= reals.any() & ~jnp.any(reals & (gaussian.step_size * kept > finest))
    return gaussian._replace(
        mean=mean,
        factor=factor * (rescale if factor.ndim == 1 else rescale[:, None]),
        step_size=jnp.maximum(gaussian.step_size * size, float(limits.eps) ** 2),
    ), collapsed


class _Rates(NamedTuple):
    step_path: Array
    step_size: Array
    shape_path: Array
    rank_one: Array
    rank_mu: Array  # for one batch
    active: Array


def _rates(size: int, batches: Float[Array, ""], dim: int, *, diagonal: bool) -> _Rates:
    weights = np.log((size + 1) / 2 / np.arange(1, size // 2 + 1))
    parents = float(weights.sum() ** 2 / np.sum(weights**2)) * batches
    population = size * batches
    entries_per_row = 1 if diagonal else (dim + 1) / 2
    rank_one = _HASTE / (2 * (entries_per_row + 1) * (dim + 1) ** 0.75 + parents / 2)
    gain = parents + 1 / parents - 2 + population / (2 * population + 10)
    rank_mu = jnp.clip(gain * rank_one, 1e-12, jnp.maximum(1 - rank_one, 0.5))
    step_path = (parents + 2) / (dim + parents + 5)
    damping = 1 + step_path + 2 * jnp.maximum(jnp.sqrt(abs(parents - 1) / (dim + 1)) - 1, 0)
    active = jnp.minimum(1 + rank_one / rank_mu, 1 + 2 * parents / (parents + 2))
    return _Rates(
        step_path=step_path,
        step_size=step_path / damping,
        shape_path=jnp.minimum(0.9 * jnp.sqrt(parents * rank_one), 1),
        rank_one=rank_one,
        rank_mu=rank_mu / batches,
        active=active if diagonal else jnp.minimum(active, batches / (dim * rank_mu)),
    )


def _shares(weights: Float[Array, " b"]) -> Float[Array, " b"]:
    positive = jnp.maximum(weights, 0)
    return positive / jnp.maximum(jnp.sum(positive), 1e-6)


def _fade(path: Float[Array, " d"], step: Float[Array, " d"], rate: Array) -> Float[Array, " d"]:
    return (1 - rate) * path + jnp.sqrt(rate * (2 - rate)) * step


def _apply(factor: Array, normal: Float[Array, " d"]) -> Float[Array, " d"]:
    return factor * normal if factor.ndim == 1 else jnp.sum(factor * normal[None], axis=1)
