"""Checks that a method finds the bottom of a bowl, however awkwardly the bowl is posed."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from randjax.testing.scenario import NOISY, PLAIN, Scenario
from randjax.testing.subject import NEAR, Outcome, Subject
from randjax.testing.verdicts import check, named_leaves, require

SEEDS = range(5)
# The share of the starting regret that the median run may leave. Uniform sampling leaves 1e-2
# of it in three dimensions, so it cannot pass for a local method.
_LOCAL_PLAIN = 1e-3
_LOCAL_AWKWARD = 1e-2
_SAMPLING = 0.15
# A search that trusts single values stalls at a regret near the noise's standard deviation.
_BELOW_NOISE = 0.15
_LONGER = 10
_FIRST_CALLS = 20
_INF = np.inf


def _require_sound(subject: Subject, scenario: Scenario, outcome: Outcome) -> None:
    where = f"On a quadratic bowl {scenario.story},"
    state = outcome.run.state
    require(not outcome.run.strayed, f"{where} it proposed a point outside the bounds.")
    x = np.asarray(outcome.x)
    lower, upper = np.asarray(state.task.bounds)
    feasible = np.all(np.isfinite(x) & (lower <= x) & (x <= upper))
    require(feasible, f"{where} it recommends {x}, which is not a finite point within the bounds.")
    for name, leaf in named_leaves(state.method).items():
        if leaf.dtype.kind == "f" and np.isnan(leaf).any():
            # NaN may mark a slot that was never filled.
            fresh = named_leaves(subject.begin(scenario, dim=len(x)).state.method)[name]
            require(np.all(np.isnan(fresh) | ~np.isnan(leaf)), f"{where} state{name} became NaN.")


def _median(numbers: Iterable[float], allowed: float) -> float:
    """A number that exceeds `allowed` just if the median over `SEEDS` does, and then that median.

    Runs are made only as their numbers are asked for, so this stops once most seeds have passed.
    """
    seen = []
    for number in numbers:
        seen.append(number)
        if sum(each <= allowed for each in seen) > len(SEEDS) / 2:
            break
    return float(np.median(seen))


def require_progress(
    subject: Subject, scenario: Scenario, answers: Iterable[Any], local: float = _LOCAL_AWKWARD
) -> None:
    """Fail unless the median answer leaves little of the starting regret."""
    allowed = local if subject.algorithm.traits.local else _SAMPLING
    left = _median(map(scenario.remaining, answers), allowed)
    require(
        left <= allowed,
        f"On a quadratic bowl {scenario.story}, the median run left {left:.2g} of its starting "
        f"regret; at most {allowed:g} may remain.",
    )


def _answers(subject: Subject, scenario: Scenario, **settings: Any) -> Iterator[Any]:
    for seed in SEEDS:
        outcome = subject.solve(scenario, seed=seed, **settings)
        _require_sound(subject, scenario, outcome)
        yield outcome.x


def _require_survived(subject: Subject, scenario: Scenario) -> None:
    for seed in SEEDS:
        _require_sound(subject, scenario, subject.solve(scenario, seed=seed))


def _require_solved(subject: Subject, *scenarios: Scenario) -> None:
    for scenario in scenarios:
        require_progress(subject, scenario, _answers(subject, scenario))


@check(
    "Lower values are better, and `estimate` must return the method's answer. Fit default steps "
    "to `task.scale` and `task.budget`. A method that only samples should declare "
    "`Traits(local=False)`; a slow one can be checked with a larger `budget=`."
)
def progress(subject: Subject) -> None:
    require_progress(subject, PLAIN, _answers(subject, PLAIN), _LOCAL_PLAIN)


@check(
    "Begin at `task.x0`, with steps of about `task.scale`. A method that spreads its first points "
    "over `task.box` should declare `Traits(needs_box=True)`.",
    applies=lambda subject: not subject.algorithm.traits.needs_box,
)
def uses_start(subject: Subject) -> None:
    # The start is far from zero, from the box's middle and sides, and from nearly all its points.
    scenario = Scenario("in a very wide box", origin=1000.0, lower=(-3000.0,), upper=(9000.0,))
    runs = [
        subject.advance(subject.begin(scenario, seed=seed), scenario, calls=_FIRST_CALLS).run
        for seed in SEEDS
    ]
    near, calls = sum(int(run.near_calls) for run in runs), sum(int(run.calls) for run in runs)
    require(
        near >= calls / 2,
        f"On a quadratic bowl {scenario.story}, it ignores x0: only {near} of the first {calls} "
        f"points of {len(runs)} runs were within {NEAR} times `scale` of it.",
    )


@check(
    "The core clips proposals, so learn from `batch.x`, and keep the iterate inside with "
    "`task.clip`. Bounds may be infinite or equal: measure steps in `task.scale`, and take a "
    "finite box from `task.box`."
)
def bounds(subject: Subject) -> None:
    _require_solved(
        subject,
        Scenario("from a corner of the box", start=(-5.0, 5.0)),
        Scenario("whose optimum is on a bound", upper=(0.5, 5.0, 5.0)),
        Scenario("with infinite bounds", lower=(-_INF,), upper=(_INF,)),
        Scenario("with one-sided bounds", lower=(-4.0, -_INF), upper=(_INF, 4.0)),
        Scenario(
            "with equal bounds on a coordinate",
            start=(-2.9, 0.25),
            lower=(-5.0, 0.25),
            upper=(5.0, 0.25),
        ),
    )


@check(
    "A non-finite value reaches `update` as `inf`, and `inf - inf` and `0 * inf` are NaN. Compare "
    "or rank values, or guard arithmetic on them with `jnp.where(jnp.isfinite(values), ...)`."
)
def non_finite(subject: Subject) -> None:
    for bad_value in (np.nan, _INF, -_INF):
        story = f"that is {bad_value} just beyond its optimum"
        scenario = Scenario(story, hole=(2.0, _INF), bad_value=bad_value)
        _require_solved(subject, scenario)
    _require_solved(subject, Scenario("where one evaluation in 20 gives NaN", dropout=0.05))
    _require_survived(subject, Scenario("that is NaN at the start", hole=(-_INF, -2.8)))
    _require_survived(subject, Scenario("that is NaN everywhere", dropout=1.0))


@check(
    "Defaults must not assume a size for values or coordinates. Measure steps in `task.scale`, "
    "and compare or rank values, or divide their differences by a measured spread."
)
def scaling(subject: Subject) -> None:
    _require_solved(
        subject,
        Scenario("multiplied by 1e8", gain=1e8),
        Scenario("multiplied by 1e-8", gain=1e-8),
        Scenario("shifted by -1000", offset=-1000.0),
        Scenario("whose coordinates have sizes 1e-4, 1e4 and 1", units=(1e-4, 1e4, 1.0)),
    )


@check(
    "Put a floor and a ceiling on adapted step sizes, guard divisions by a spread that can reach "
    "zero, and let schedules level off beyond `task.budget`."
)
def long_run(subject: Subject) -> None:
    # With no budget a method plans for 1,000 evaluations a dimension, and is run far past that.
    calls = _LONGER * max(subject.budget, 1000 * subject.dim)
    plain = dataclasses.replace(PLAIN, story=f"over {calls:,} evaluations with no budget given")
    outcomes = [
        subject.advance(subject.begin(plain, seed=seed, budget=None), plain, calls=calls)
        for seed in SEEDS[:3]
    ]
    for outcome in outcomes:
        _require_sound(subject, plain, outcome)
    require_progress(subject, plain, [outcome.x for outcome in outcomes])
    _require_survived(subject, Scenario("flattened to a constant", gain=0.0))


@check(
    "Look for a division by `d - 1` or `log(d)`, a `squeeze`, or a population that rounds to "
    "nothing. If the method needs more dimensions, raise a `ValueError` in `check(dim)`.",
    applies=lambda subject: not subject.refuses(1),
)
def one_dimension(subject: Subject) -> None:
    line = dataclasses.replace(PLAIN, story="in one dimension")
    require_progress(subject, line, _answers(subject, line, dim=1))


@check(
    "Average over evaluations, and return the averaged iterate from `estimate`, not the luckiest "
    "point. Or declare `Traits(handles_noise=False)`.",
    applies=lambda subject: subject.algorithm.traits.handles_noise,
)
def noise(subject: Subject) -> None:
    budget = _LONGER * subject.budget
    # Sampling alone gets no closer than the spacing of its points.
    allowed = _BELOW_NOISE if subject.algorithm.traits.local else 1.0
    regret = _median(map(NOISY.regret, _answers(subject, NOISY, budget=budget)), allowed)
    require(
        regret <= allowed,
        f"Its traits say `handles_noise`, but on a quadratic bowl {NOISY.story}, the median regret "
        f"after {budget:,} evaluations is {regret:.2g}; at most {allowed:g} may remain.",
    )


@check(
    "Sample or restart across `task.box`, or declare `Traits(global_search=False)`.",
    applies=lambda subject: subject.algorithm.traits.global_search,
)
def global_search(subject: Subject) -> None:
    scenario = Scenario("with a second, shallower basin at the start", trap=0.2)
    escaped = sum(scenario.remaining(x) < scenario.trap for x in _answers(subject, scenario))
    require(
        escaped > len(SEEDS) / 2,
        f"Its traits say `global_search`, but on a quadratic bowl {scenario.story}, only {escaped} "
        f"of {len(SEEDS)} runs reached the deeper one.",
    )


CHECKS = (
    progress,
    uses_start,
    bounds,
    non_finite,
    scaling,
    long_run,
    one_dimension,
    noise,
    global_search,
)
