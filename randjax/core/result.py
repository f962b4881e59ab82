"""What `minimize` returns."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from randjax.checks.fields import is_traced
from randjax.core.state import State


class Status(enum.IntEnum):
    """Why a run ended."""

    BUDGET_SPENT = 0
    CONVERGED = 1
    TARGET_REACHED = 2
    NO_FINITE_VALUE = 3
    INVALID_INPUT = 4
    STALLED = 5
    STOPPED = 6
    INFEASIBLE = 7

    def __str__(self) -> str:
        return self.name.lower().replace("_", " ")

    def __format__(self, spec: str) -> str:
        return format(str(self), spec)


class History(eqx.Module):
    """The run at log-spaced counts of evaluations, along a leading axis.

    Attributes:
        evaluations: The counts. No entry used more evaluations than its count.
        x: The recommended point.
        value: The method's estimate of its value.
        best_value: The best value observed so far. Under noise it is the luckiest draw.
    """

    evaluations: Int[Array, " n"]
    x: PyTree[Float[Array, "n ..."]]
    value: Float[Array, " n"]
    best_value: Float[Array, " n"]


class Result(eqx.Module):
    """The outcome of a run. Under `vmap`, every array gains the leading axis.

    Attributes:
        x: The answer, in `x0`'s structure.
        value: The mean of fresh measurements at `x`, which had no part in choosing it. With
            `confirm=0`, the method's estimate.
        value_error: The standard error of `value`: 0 if it is exact, NaN if it is unknown.
        evaluations: How often the objective was evaluated, confirmation included.
        success: The answer has a finite value, and the target, if any, was reached.
        improved: The answer beat `x0`. Under noise, that takes a lead beyond the noise.
        history: The checkpoints that `history=` asked for, or `None`.
        state: The method's last state. It always minimises, so `maximize` negates its values.
    """

    x: PyTree
    value: Float[Array, ""]
    value_error: Float[Array, ""]
    evaluations: Int[Array, ""]
    success: Bool[Array, ""]
    history: History | None
    state: State
    _status: Int[Array, ""]
    improved: Bool[Array, ""] | bool = True
    _violation: Float[Array, ""] | None = None
    # Under constraints, the answer's coordinates.
    _flat: Float[Array, " d"] | None = None

    @property
    def violation(self) -> Float[Array, "..."]:
        """The largest amount by which `x` misses a constraint, in that constraint's units."""
        if self._violation is not None:
            return self._violation
        return (jnp if isinstance(self.value, jax.Array) else np).zeros_like(self.value)[()]

    @property
    def status(self) -> Status | Int[Array, "..."]:
        """Why the run ended: a `Status`, or an array of their codes if traced or batched."""
        if is_traced(self._status) or np.ndim(self._status):
            return self._status
        return Status(int(self._status))

    def __repr__(self) -> str:
        numbers = self.value, self.value_error, self.evaluations, self.success, self._status
        if is_traced(numbers) or not all(map(eqx.is_array, numbers)):
            return eqx.tree_pformat(self)
        lines = self._describe_many() if np.ndim(self.value) else self._describe_one()
        body = "".join(f"  {name + ':':<13}{text}\n" for name, text in lines.items())
        return f"Result(\n{body})"

    def _describe_one(self) -> dict[str, str]:
        error = f" ± {self.value_error:.2g}" if self.value_error > 0 else ""
        return {
            "x": format_point(self.x).replace("\n", "\n" + " " * 15),
            "value": f"{self.value:.7g}{error}",
            **({} if self._violation is None else {"violation": f"{self._violation:.2g}"}),
            "evaluations": str(self.evaluations),
            "status": str(self.status),
            "success": str(self.success),
            **(
                {}
                if self.improved or self._status == Status.INFEASIBLE
                else {"improved": "False: nothing beat x0"}
            ),
        }

    def _describe_many(self) -> dict[str, str]:
        codes, counts = np.unique(self._status, return_counts=True)
        values = np.sort(self.value, axis=None)
        unmoved = np.sum(np.logical_not(self.improved))
        return {
            "runs": " × ".join(map(str, np.shape(self.value))),
            "x": eqx.tree_pformat(self.x),
            "value": f"median {np.median(values):.7g}, from {values[0]:.7g} to {values[-1]:.7g}",
            "evaluations": f"{np.min(self.evaluations)} to {np.max(self.evaluations)}",
            "status": ", ".join(f"{n} {Status(c)}" for c, n in zip(codes, counts, strict=True)),
            "success": f"{np.sum(self.success)} of {values.size}",
            **({"improved": f"nothing beat x0 in {unmoved} of {values.size}"} if unmoved else {}),
        }


def make_result(*, status: Any, violation: Any, flat: Any, **fields: Any) -> Result:
    """A `Result`, for a driver. `flat` is the answer's coordinates, under constraints."""
    return Result(_status=status, _violation=violation, _flat=flat, **fields)


def with_violation(result: Result, measure: Callable[[Any], Any]) -> Result:
    """`result` with the violation that `measure` finds at its answer's coordinates."""
    return dataclasses.replace(result, _violation=measure(result._flat))


class _Text(str):
    """A string that prints without quotes inside a container."""

    __repr__ = str.__str__


def format_point(x: PyTree) -> str:
    """A point as short text."""

    def shorten(leaf: Any) -> Any:
        if not eqx.is_inexact_array(leaf):
            return leaf
        return _Text(np.array2string(np.asarray(leaf), precision=6, threshold=20, separator=", "))

    return eqx.tree_pformat(jax.tree.map(shorten, x))
