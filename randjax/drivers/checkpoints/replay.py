"""Continuing a run from its journal.

A run is a function of its key and of the values that it was told, so replaying them rebuilds its
state, and even a half-finished batch loses nothing. If the method now asks for other points, a new
leg begins, in which it starts afresh and is informed of all the stored evaluations.
"""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import numpy as np
from jaxtyping import Float

from randjax.drivers.checkpoints.folder import Checkpoint, Leg
from randjax.drivers.checkpoints.journal import Event
from randjax.drivers.plan import Plan


class Diverged(Exception):
    """The run does not ask for what the journal holds."""


class _Player(Protocol):
    @property
    def has_begun_to_confirm(self) -> bool: ...

    def replay(self, event: Event) -> None: ...

    def extend(self, plan: Plan) -> None: ...


Player = TypeVar("Player", bound=_Player)


def resume(
    checkpoint: Checkpoint,
    plan: Plan,
    events: list[Event],
    begin: Callable[[Plan, list[Event]], Player],
) -> Player:
    """Return the run as it stands after `events`, with `plan`'s budget.

    `begin(plan, earlier)` starts a run that takes the `earlier` events as given.
    """
    dtype, budget = plan.task.dtype, int(plan.budget)
    events = [event._replace(point=event.point.astype(dtype)) for event in events]
    if checkpoint.legs[-1].start > len(events):
        raise ValueError(
            f"The journal in {checkpoint.path} is truncated. Restore it from a copy, or name a "
            "new folder."
        )
    try:
        player = _replay(checkpoint.legs, plan, events, begin)
    except Diverged:
        count = sum(event.value is not None for event in events)
        warnings.warn(
            f"The method no longer asks for the points stored in {checkpoint.path}. It starts "
            f"again from those {count} evaluations, and repeats none.",
            stacklevel=2,
        )
        player = begin(plan, events)
        checkpoint.add_leg(Leg(budget, len(events), afresh=True))
    last = checkpoint.legs[-1]
    # An older run goes on by today's rules, unless its confirmation is already under way.
    if budget != last.budget or (last.legacy and not player.has_begun_to_confirm):
        player.extend(plan)
        checkpoint.add_leg(Leg(budget, len(events), afresh=False))
    return player


def check_point(
    plan: Plan, asked: Float[np.ndarray, " d"], stored: Float[np.ndarray, " d"]
) -> None:
    """Raise `Diverged` unless the points are the same, up to another processor's rounding."""
    if asked.tobytes() != stored.tobytes():
        scale: Any = plan.task.scale
        tolerance = np.sqrt(np.finfo(asked.dtype).eps) * (abs(asked) + np.minimum(scale, 1))
        if (abs(stored - asked) > tolerance).any():
            raise Diverged


def _as_in(leg: Leg, plan: Plan) -> Plan:
    return dataclasses.replace(plan.with_budget(leg.budget), legacy=leg.legacy)


def _replay(
    legs: list[Leg], plan: Plan, events: list[Event], begin: Callable[[Plan, list[Event]], Player]
) -> Player:
    legs = legs[max(i for i, leg in enumerate(legs) if leg.afresh) :]
    player = begin(_as_in(legs[0], plan), events[: legs[0].start])
    for leg, following in zip(legs, [*legs[1:], None], strict=True):
        for event in events[leg.start : None if following is None else following.start]:
            player.replay(event)
        if following is not None:
            player.extend(_as_in(following, plan))
    return player
