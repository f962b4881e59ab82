"""What counts as a failure. Heights are true values: 0 at the minimum, and 1 at the start."""

from typing import NamedTuple

from problems import Case

FAILURES = ("gave back", "above start", "behind random")
_SMALLEST_MARGIN = 0.01


class Ending(NamedTuple):
    """The heights of a run's answer, and of the lowest point that it evaluated."""

    answer: float
    lowest: float


def margin(case: Case, height: float) -> float:
    """How far above a height another must be to be clearly worse."""
    return max(2 * case.deviation(height) + case.resolution, _SMALLEST_MARGIN)


def failures(case: Case, ending: Ending, random_answer: float) -> list[str]:
    """The ways in which a run failed, given the height at which random search ends."""
    gain, random_gain = 1 - ending.lowest, 1 - random_answer
    found = (
        gain > 3 * margin(case, ending.lowest) and ending.answer - ending.lowest > gain / 3,
        ending.answer - 1 > margin(case, 1),
        ending.answer - random_answer > max(margin(case, random_answer), random_gain / 3),
    )
    return [name for name, holds in zip(FAILURES, found, strict=True) if holds]
