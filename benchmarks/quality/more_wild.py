"""The 53 least-squares problems of Moré and Wild (2009), with no bounds."""

import zlib

import numpy as np
from randjax_more_wild import PROBLEMS

import randjax

# In `random` units each coordinate is multiplied by a factor from 1e-8 to 1e8. With `told`, which
# is for peers, the units are the problem's own and `scale` is half of each coordinate's start.
UNITS = ("own", "random", "told")
FUNCTIONS = list(PROBLEMS)
_TOLERANCE = 1e-5


def _family(name: str) -> str:
    return name.removesuffix("_good_start").removesuffix("_bad_start")


# Two starts of one function go to the same half.
_TUNING_FAMILIES = list(dict.fromkeys(map(_family, FUNCTIONS)))[::2]
TUNING = {name for name in FUNCTIONS if _family(name) in _TUNING_FAMILIES}


class MoreWild(randjax.Problem):
    """A problem is solved once all but 1e-5 of the start's regret is gone.

    Attributes:
        goal: The value at which it is.
    """

    def __init__(self, function: str, units: str) -> None:
        source = PROBLEMS[function]
        start, fn = np.asarray(source.x0), source.fn.fn
        rng = np.random.default_rng(zlib.crc32(function.encode()))
        unit = 10 ** rng.uniform(-8, 8, len(start)) if units == "random" else 1.0
        super().__init__(
            randjax.BlackBox(lambda x: fn(x / unit)),
            name=function,
            x0=start * unit,
            scale=np.where(start == 0, 1, abs(start)) / 2 if units == "told" else None,
            minimum=source.minimum,
        )
        self.goal = source.minimum + _TOLERANCE * (fn(start) - source.minimum)

    def score(self, regret: float) -> float:
        """1 if solved, and otherwise 0."""
        return float(self.minimum + regret <= self.goal)
