"""The functions of `bbob-mixint` and `bbob-constrained` as black-box problems."""

import contextlib
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

import randjax
from randjax.problems import Instance, Run
from randjax_coco.problem import BBOB, BOUNDS, DIMS, START_RADIUS
from randjax_coco.session import Session, instance_number, optimal_value, suite_of_one

_MIXED_DIMS = (5, 10, 20, 40, 80, 160)
_CONSTRAINED_OBJECTIVES = (1, 2, 5, 10, 11, 12, 14, 3, 15)  # by their numbers in `bbob`
_CONSTRAINT_COUNTS = ("1", "3", "9", "9 + ⌊3d/4⌋", "9 + ⌊3d/2⌋", "9 + ⌊9d/2⌋")


class _Restricted(randjax.Problem):
    black_box = True
    lockstep = True
    suite: str

    def __init__(self, number: int, title: str, dims: tuple[int, ...]) -> None:
        super().__init__(name=f"coco/{self.suite}/f{number}", dim=dims)
        self.__doc__ = f"{title}."
        self.number = number

    def _open(self, dim: int, run: Run) -> tuple[Session, Session, dict[str, Any]]:
        """A session to run in, one to score in, and the minimum with what closes both."""
        suites = [suite_of_one(self.suite, self.number, dim, instance_number(run)) for _ in "ab"]
        minimum = optimal_value(suites[0], self.suite)
        logged, unlogged = map(Session, suites, [self.suite] * 2, (run, Run()))
        stack = contextlib.ExitStack()
        stack.callback(logged.close)
        stack.callback(unlogged.close)
        return logged, unlogged, {"minimum": minimum, "close": stack.close}


class MixedProblem(_Restricted):
    """Four fifths of the variables are `integers`, of 2 to 16 values, and the rest `reals`."""

    suite = "bbob-mixint"

    def build(self, key: PRNGKeyArray, dim: int, run: Run) -> Instance:
        logged, unlogged, rest = self._open(dim, run)
        count = logged.problem.number_of_integer_variables
        highest = logged.problem.upper_bounds[:count].astype(int)
        rng = np.random.default_rng(jax.random.key_data(key).tolist())
        reals = rng.uniform(-START_RADIUS, START_RADIUS, dim - count)
        x0 = {
            "integers": randjax.Integer(rng.integers(highest + 1), lower=0, upper=highest),
            "reals": randjax.Real(reals, lower=BOUNDS[0], upper=BOUNDS[1]),
        }
        return Instance(randjax.BlackBox(logged.mixed), x0, noise_free=unlogged.mixed, **rest)


class ConstrainedProblem(_Restricted):
    """It starts from COCO's own feasible point."""

    suite = "bbob-constrained"

    def build(self, key: PRNGKeyArray, dim: int, run: Run) -> Instance:
        logged, unlogged, rest = self._open(dim, run)
        return Instance(
            randjax.BlackBox(logged.evaluate),
            np.array(logged.problem.initial_solution),
            bounds=BOUNDS,
            constraints=logged.constraints,
            noise_free=unlogged.evaluate,
            **rest,
        )


_CONSTRAINED_TITLES = [
    f"{BBOB[number - 1]}, with {count} constraint{'s' * (count != '1')}"
    for number in _CONSTRAINED_OBJECTIVES
    for count in _CONSTRAINT_COUNTS
]

MIXED = {
    f"mixint_f{number}": MixedProblem(number, f"{title}, mostly in integers", _MIXED_DIMS)
    for number, title in enumerate(BBOB, 1)
}
CONSTRAINED = {
    f"constrained_f{number}": ConstrainedProblem(number, title, DIMS)
    for number, title in enumerate(_CONSTRAINED_TITLES, 1)
}
