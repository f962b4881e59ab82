"""A confirmation whose values arrive in any order, late or never."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from jaxtyping import Float

from randjax.core.confirmation import ANSWER, LOWEST, Confirmation, Verdict
from randjax.core.state import State


class Ledger:
    """Remembers what each confirming evaluation is for, by its number in the run.

    Values enter the confirmation in the order of their numbers, so no executor changes the result.

    Attributes:
        state: The search's state when the candidates were fixed.
        first_number: That of the first evaluation booked, if there is one.
        has_answer: The method's answer has had a value.
    """

    def __init__(self, answer: Any, state: State, count: int, *, selects: bool) -> None:
        self.state, self.selects = state, selects
        self.first_number: int | None = None
        self.has_answer = False
        self._summed = Confirmation.begin(answer, state, np.int32(count), selects=selects)
        # The evaluations that are not yet in `_summed`: their candidate, and whether they choose.
        self._booked: dict[int, tuple[int, bool]] = {}
        self._told: dict[int, np.floating] = {}
        self._last_candidate = ANSWER

    def __contains__(self, number: int) -> bool:
        return number in self._booked

    def book(self, number: int, candidate: int, chooses: bool) -> Any:
        """Set an evaluation aside for a candidate, and return its point."""
        self._booked[number], self._last_candidate = (candidate, chooses), candidate
        self.first_number = self.first_number or number
        return self._summed.points[candidate]

    def book_lowest(self, numbers: Iterable[int]) -> None:
        """Count repeats of the lowest point among the evaluations that choose."""
        is_answer = np.array_equal(self._summed.points[ANSWER], self._summed.points[LOWEST])
        for number in numbers:
            self.book(number, ANSWER if is_answer else LOWEST, True)

    def book_round(self, spent: int, left: int, *, first: bool = False) -> list[np.ndarray]:
        """Book the confirmation's next round after `spent` evaluations, and return its points."""
        candidates, chooses = self._next_round(left, first)
        return [self.book(i, each, chooses) for i, each in enumerate(candidates, spent + 1)]

    def book_spare(self, number: int, left: int) -> Float[np.ndarray, " d"]:
        """Book one more evaluation while a round is still out, and return its point."""
        if not self.selects:
            return self.book(number, self._last_candidate, False)
        candidates, chooses = self._next_round(left, self.first_number is None)
        return self.book(number, candidates[0], chooses)

    def tell(self, number: int, value: float) -> None:
        """Take a booked evaluation's value, in the minimised sign."""
        with np.errstate(all="ignore"):
            self._told[number] = self._summed.points.dtype.type(value)
            self.has_answer |= self._booked[number][0] == ANSWER
            while (oldest := next(iter(self._booked), None)) in self._told:
                self._summed = self._summed.add(*self._booked.pop(oldest), self._told.pop(oldest))

    def verdict(self) -> Verdict:
        with np.errstate(all="ignore"):
            return self._so_far().verdict()

    def _next_round(self, left: int, first: bool) -> tuple[list[int], bool]:
        out = [self._booked[number] for number in self._booked.keys() - self._told.keys()]
        choosing = [candidate for candidate, chooses in out if chooses]
        pending: Any = np.bincount(choosing, minlength=3) if choosing else None
        with np.errstate(all="ignore"):
            counts, chooses = self._so_far().next_round(left, first, pending)
        return np.repeat(range(3), counts).tolist(), bool(chooses)

    def _so_far(self) -> Confirmation:
        confirmation = self._summed
        for number, value in sorted(self._told.items()):
            confirmation = confirmation.add(*self._booked[number], value)
        return confirmation.reviewed()
