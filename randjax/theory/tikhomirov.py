"""The plan of Tikhomirov's "On one random search algorithm", which guarantees an accuracy."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from randjax.checks.fields import whole_number
from randjax.theory.arithmetic import ROUNDING, Logs, count_from_log, fraction, log_trials, real

_MAX_STAGES = 100_000
# The optimiser estimates the cost of a longer plan from this many of its stages.
_SAMPLED_STAGES = 32


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class TikhomirovPlan:
    """A schedule for the `tikhomirov` method. It is immutable and hashable.

    Attributes:
        dim: The dimension that the guarantee is for.
        radii: The radius a_i of the ball searched at each stage.
        candidates: The number k of points drawn at every stage.
        repeats: How often each point, and the incumbent, is measured at each stage: n_i.
        u, q, gamma: The free parameters, given or chosen.
    """

    dim: int
    radii: tuple[float, ...]
    candidates: int
    repeats: tuple[int, ...]
    u: float
    q: float
    gamma: float

    @property
    def evaluations(self) -> int:
        """The plan's cost, N = (k + 1)·Σ n_i."""
        return (self.candidates + 1) * sum(self.repeats)

    def __repr__(self) -> str:
        return (
            f"TikhomirovPlan(dim={self.dim}, stages={len(self.radii)}, "
            f"candidates={_short(self.candidates)}, evaluations={_short(self.evaluations)}, "
            f"u={self.u:.4g}, q={self.q:.4g}, gamma={self.gamma:.4g})"
        )


def tikhomirov_plan(
    *,
    dim: int,
    exponent: float,
    c1: float,
    c2: float,
    radius: float,
    accuracy: float,
    confidence: float,
    noise_density: float,
    noise_width: float,
    u: float | None = None,
    q: float | None = None,
    gamma: float | None = None,
) -> TikhomirovPlan:
    """Plan a search that ends within `accuracy` of the optimum with at least `confidence`.

    There are m = ⌈ln(ε/R)/ln u⌉ stages, none if ε ≥ R. With r_i = R·u^i:

        a_i = r_i + r_(i−1)
        k   = ⌈ln(1 − δ^(1/m))/ln(1 − p)⌉,  p = (c1/c2)^(d/t)·g·(uq/(1 + u))^d
        n_i = ⌈ln(1 − g)/ln(1 − v_i)⌉,      v_i = c·min(c1·r_i^t·(1 − q^t), w)

    k grows exponentially with d. Noise that is unbounded below, such as Gaussian noise, voids the
    guarantee. The plan is the same in every ℓp metric.

    Args:
        dim: The dimension d.
        exponent, c1, c2: t, c1 and c2 in c1·ρ^t ≤ f − f* ≤ c2·ρ^t, at distance ρ from the optimum.
        radius: R, a bound on the start's distance from the optimum.
        accuracy: The distance ε to reach.
        confidence: The probability δ of reaching it.
        noise_density, noise_width: The noise is bounded below, and its density is at least c over
            the lowest w of its range.
        u, q, gamma: The free parameters u, q and g, in (0, 1). Those left out are chosen, by a
            grid search, to make the plan cheapest.
    """
    setting = _Setting(
        dim=whole_number("dim", dim, at_least=1),
        exponent=real("exponent", exponent),
        c1=real("c1", c1),
        c2=real("c2", c2),
        radius=real("radius", radius),
        accuracy=real("accuracy", accuracy),
        confidence=fraction("confidence", confidence),
        density=real("noise_density", noise_density),
        width=real("noise_width", noise_width),
    )
    if c1 > c2:
        raise ValueError(f"c1 must not exceed c2, got c1={c1!r} and c2={c2!r}.")
    if noise_density * noise_width > 1 + 1e-6:
        raise ValueError(
            "noise_density * noise_width is a probability, so it must be at most 1, got "
            f"{noise_density * noise_width:g}. Uniform noise of width w has density 1/w."
        )
    u, q, gamma = (
        None if value is None else fraction(name, value)
        for name, value in (("u", u), ("q", q), ("gamma", gamma))
    )
    if setting.stages(u or 0.5) == 0:
        return setting.plan(u or 0.5, q or 0.5, gamma or 0.5)
    if u is not None and setting.stages(u) > _MAX_STAGES:
        raise ValueError(f"u={u!r} needs {setting.stages(u):,} stages; choose a smaller u.")
    best = (math.inf, 0.5, 0.5, 0.5)
    for ratio in _ratios(setting) if u is None else [u]:
        found = _cheapest(setting, ratio, q, gamma)
        best = min(best, found)
        # Apart from rounding, the cost falls and then rises with the number of stages.
        if found[0] > best[0] + math.log(2):
            break
    return setting.plan(*best[1:])


@dataclasses.dataclass(frozen=True)
class _Setting:
    """The assumptions, and the plan's formulas in logarithms, for arrays of q and g."""

    dim: int
    exponent: float
    c1: float
    c2: float
    radius: float
    accuracy: float
    confidence: float
    density: float
    width: float

    @property
    def log_shrinkage(self) -> float:
        return math.log(self.accuracy) - math.log(self.radius)

    def stages(self, u: float) -> int:
        if self.accuracy >= self.radius:
            return 0
        return max(1, math.ceil(self.log_shrinkage / math.log(u) - ROUNDING))

    def log_candidates(self, u: float, q: Logs, g: Logs) -> Any:
        log_side = math.log(self.c1 / self.c2) / self.exponent + np.log(u * q / (1 + u))
        log_miss = math.log(-math.expm1(math.log(self.confidence) / self.stages(u)))
        return log_trials(self.dim * log_side + np.log(g), log_miss)

    def log_repeats(self, u: float, q: Logs, g: Logs, stage: Logs) -> Any:
        log_gap = math.log(self.c1) + self.exponent * (math.log(self.radius) + stage * math.log(u))
        log_gap = log_gap + np.log(-np.expm1(self.exponent * np.log(q)))
        log_chance = math.log(self.density) + np.minimum(log_gap, math.log(self.width))
        return log_trials(log_chance, np.log1p(-g))

    def log_cost(self, u: float, q: Logs, g: Logs) -> Any:
        stages = self.stages(u)
        sampled = min(stages, _SAMPLED_STAGES)
        stage = 0.5 + (np.arange(sampled)[:, None, None] + 0.5) * stages / sampled
        repeats = _log_ceil(self.log_repeats(u, q, g, stage))
        # The last stage has the most repeats, so nothing overflows relative to it.
        total = repeats[-1] + np.log(np.exp(repeats - repeats[-1]).mean(axis=0) * stages)
        return np.logaddexp(_log_ceil(self.log_candidates(u, q, g)), 0) + total

    def plan(self, u: float, q: float, g: float) -> TikhomirovPlan:
        stage = np.arange(1.0, self.stages(u) + 1)
        return TikhomirovPlan(
            dim=self.dim,
            radii=tuple((self.radius * (1 + u) * u ** (stage - 1)).tolist()),
            candidates=count_from_log(self.log_candidates(u, q, g)) if stage.size else 0,
            repeats=tuple(map(count_from_log, self.log_repeats(u, q, g, stage))),
            u=u,
            q=q,
            gamma=g,
        )


def _ratios(setting: _Setting) -> Iterator[float]:
    """For 1, 2, … stages, the largest u that reaches the accuracy: any smaller one costs more."""
    stages = 1
    while stages <= _MAX_STAGES:
        u = max(math.exp(setting.log_shrinkage / stages), 1e-300)
        # Rounded down, lest the last bit ask for one more stage.
        yield u * (1 - 1e-14)
        stages = max(stages + 1, int(stages * 1.15))


def _cheapest(
    setting: _Setting, u: float, q: float | None, g: float | None
) -> tuple[float, float, float, float]:
    """(ln N, u, q, g), from ever finer grids of logits: rounding leaves N without a gradient."""
    centres = [4.0, 0.0]
    for half_width, count in ((12.0, 49), (1.5, 49), (0.125, 17)):
        logits = [centre + np.linspace(-half_width, half_width, count) for centre in centres]
        qs, gs = (
            1 / (1 + np.exp(-logit)) if given is None else np.array([given])
            for logit, given in zip(logits, (q, g), strict=True)
        )
        costs = setting.log_cost(u, qs[:, None], gs[None, :])
        row, column = np.unravel_index(np.argmin(costs), costs.shape)
        centres = [logits[0][row], logits[1][column]]
    return float(costs[row, column]), u, float(qs[row]), float(gs[column])


def _log_ceil(log: Logs) -> Any:
    return np.where(log > 30, log, np.log(np.ceil(np.exp(np.clip(log, 0, 30)))))


def _short(count: int) -> str:
    """Python refuses to print integers of thousands of digits."""
    if count < 10**15:
        return str(count)
    exponent, rest = divmod(math.log10(count), 1)
    return f"{10**rest:.2f}e{exponent:.0f}"
