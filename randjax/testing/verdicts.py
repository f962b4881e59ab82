"""What a check is, and the assertions that the checks share."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from randjax.checks.keys import is_key
from randjax.testing.subject import Subject

# Compiling reorders float32 arithmetic, and a difference quotient magnifies that.
_ROUNDING = 2e-3
_NUDGES = 10


class Violation(AssertionError):
    """A check's own finding, as opposed to an exception from the method."""


@dataclasses.dataclass(frozen=True)
class Check:
    """A named test of a `Subject`, with the usual cure for its failure."""

    test: Callable[[Subject], None]
    advice: str
    applies: Callable[[Subject], bool]

    @property
    def name(self) -> str:
        return self.test.__name__


def check(
    advice: str, *, applies: Callable[[Subject], bool] = lambda subject: True
) -> Callable[[Callable[[Subject], None]], Check]:
    """Make a `Check` of a function."""
    return lambda test: Check(test, advice, applies)


def require(holds: Any, problem: str) -> None:
    """Fail with `problem` unless `holds`."""
    if not holds:
        raise Violation(problem)


def named_leaves(tree: Any) -> dict[str, np.ndarray]:
    """The leaves in NumPy, by their paths."""
    return {
        jax.tree_util.keystr(path): np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def difference(first: Any, second: Any, *, exact: bool, nudged: Any = None) -> str | None:
    """Describe the first leaf in which two trees differ, if any.

    Args:
        nudged: `second` as computed from inputs that differ by a rounding. A leaf that this moves
            is the result of an ill-conditioned sum, and may differ by a few times as much.
    """
    ours, theirs = named_leaves(first), named_leaves(second)
    moved = theirs if nudged is None else named_leaves(nudged)
    if ours.keys() != theirs.keys():
        return f"only one has {min(ours.keys() ^ theirs.keys())}"
    for name, a in ours.items():
        b = theirs[name]
        if exact or a.dtype.kind != "f":
            same = np.array_equal(a, b, equal_nan=True)
        else:
            size = np.max(np.abs(a), where=np.isfinite(a), initial=1e-2)
            with np.errstate(invalid="ignore"):
                shifts = np.abs(moved[name] - b)
            slack = _ROUNDING * size + _NUDGES * np.max(
                shifts, where=np.isfinite(shifts), initial=0
            )
            same = a.shape == b.shape and np.allclose(a, b, 0, slack, equal_nan=True)
        if not same:
            with np.printoptions(threshold=6, precision=6):
                return f"{name.lstrip('.')} is {a.ravel()} in one and {b.ravel()} in the other"
    return None


def require_same(
    first: Any, second: Any, problem: str, *, exact: bool = True, nudged: Any = None
) -> None:
    """Fail unless two trees agree, bit for bit or up to rounding."""
    found = difference(first, second, exact=exact, nudged=nudged)
    require(found is None, f"{problem}: {found}.")
