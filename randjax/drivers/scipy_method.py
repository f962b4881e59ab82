"""randjax as a custom method of `scipy.optimize.minimize`."""

import functools
import inspect
import math
import operator
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, Float
from scipy.optimize import OptimizeResult, OptimizeWarning

from randjax.checks.fields import whole_number
from randjax.core.result import Status
from randjax.drivers.minimize import minimize
from randjax.drivers.progress import Progress
from randjax.objectives.black_box import BlackBox

_EVALUATIONS_PER_DIM = 200
_FOR_MINIMIZE = ("method", "scale", "target", "confirm", "known", "checkpoint", "progress")
_FOR_BLACK_BOX = ("executor", "on_error", "workers", "timeout")
_SEEDS = ("rng", "key")  # SciPy's newer name for `seed`, and randjax's
_DERIVATIVES = ("jac", "hess", "hessp")

# SciPy's status, which is 0 for a run that ended as planned, and its message.
_ENDINGS = {
    Status.BUDGET_SPENT: (0, "The budget of evaluations is spent."),
    Status.CONVERGED: (0, "The method has converged."),
    Status.TARGET_REACHED: (0, "The target is reached."),
    Status.STALLED: (2, "The search collapsed without converging."),
    Status.NO_FINITE_VALUE: (3, "The objective gave no finite value."),
    Status.INFEASIBLE: (4, "No feasible point was found."),
    Status.STOPPED: (0, "The limit on iterations is reached."),
}


def scipy_method(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: tuple[Any, ...] = (),
    *,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    maxfev: int | None = None,
    maxiter: int | None = None,
    seed: Any = 0,
    disp: bool = False,
    **options: Any,
) -> OptimizeResult:
    """Minimise `fun` as a `BlackBox`, by SciPy's rules for a custom method.

    Pass it as `scipy.optimize.minimize(fun, x0, method=randjax.scipy_method, options={...})`.

    Args:
        fun, x0, args, bounds: As in SciPy. A start outside the bounds is moved onto them.
        constraints: `LinearConstraint`s, `NonlinearConstraint`s or dicts. `fun` is called only at
            feasible points, and the constraints far more often, so they must be cheap.
        callback: Called after each batch, as `callback(xk)`, or with an `OptimizeResult` if its
            parameter is named `intermediate_result`. `StopIteration` ends the run.
        maxfev: The budget. By default 200 evaluations a dimension.
        maxiter: The most batches to evaluate.
        seed: An int, a NumPy generator, a JAX key, or `None` for a new run each time. It may
            be called `rng` or `key` too.
        disp: Print the outcome.
        options: `method`, `scale`, `target`, `confirm`, `known`, `checkpoint` and `progress` go
            to `randjax.minimize`; `executor`, `on_error`, `workers` and `timeout` to `BlackBox`.
            Derivatives are not used. Anything else, `tol` too, is ignored with a warning.

    Returns:
        `x`, `fun`, `fun_error` (its standard error), `nfev`, `nit`, `success`, `status`, `message`,
        and under constraints `maxcv`, the largest violation.
    """
    constraints = _read_constraints(constraints)
    seed = next((options[name] for name in _SEEDS if options.get(name) is not None), seed)
    used = {*_FOR_MINIMIZE, *_FOR_BLACK_BOX, *_SEEDS, *_DERIVATIVES}
    if unknown := [name for name in options if name not in used and options[name] is not None]:
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, 2)
    start = np.atleast_1d(np.asarray(x0, float))
    sides = None if bounds is None else _read_bounds(bounds, start.size)
    if sides is not None and np.any((start < sides[0]) | (start > sides[1])):
        warnings.warn("Initial guess is not within the specified bounds", OptimizeWarning, 2)
        start = np.clip(start, *sides)

    iterations = _Iterations(callback, _read_limit("maxiter", maxiter))
    # SciPy passes only x and args, so a parameter such as `rng` must keep its default.
    positional = functools.partial(operator.call, fun)
    result = minimize(
        BlackBox(positional, **{name: options[name] for name in _FOR_BLACK_BOX if name in options}),
        start,
        key=_read_seed(seed),
        budget=_read_limit("maxfev", maxfev) or _EVALUATIONS_PER_DIM * start.size,
        bounds=sides,
        constraints=constraints,
        args=args,
        callback=iterations,
        **{name: options[name] for name in _FOR_MINIMIZE if name in options},
    )
    status, message = _ENDINGS[Status(int(result.status))]
    if iterations.halted:
        status, message = 99, "`callback` raised `StopIteration`."
    elif status == 0 and not result.success:
        status, message = 1, "The target was not reached."
    if disp:
        print(message, result, sep="\n")
    return OptimizeResult(
        x=result.x,
        fun=float(result.value),
        fun_error=float(result.value_error),
        nfev=int(result.evaluations),
        nit=iterations.count,
        success=status == 0,
        status=status,
        message=message,
        **({"maxcv": float(result.violation)} if constraints else {}),
    )


class _Iterations:
    """Counts batches, and shows each to a callback in either of SciPy's styles."""

    def __init__(self, callback: Callable[..., Any] | None, most: int | None) -> None:
        self._callback, self._most = callback, most
        self.count, self.halted = 0, False
        try:
            names = [] if callback is None else list(inspect.signature(callback).parameters)
        except ValueError:  # some built-ins have no signature
            names = []
        self._wants_result = names == ["intermediate_result"]

    def __call__(self, progress: Progress) -> bool:
        self.count += 1
        try:
            if self._callback is not None and self._wants_result:
                so_far = {"x": progress.x, "fun": progress.value, "nfev": progress.evaluations}
                self._callback(intermediate_result=OptimizeResult(so_far, nit=self.count))
            elif self._callback is not None:
                self._callback(progress.x)
        except StopIteration:
            self.halted = True
        return self.halted or self.count == self._most


def _read_limit(name: str, limit: Any) -> int | None:
    return None if limit is None or limit == math.inf else whole_number(name, limit, at_least=1)


def _read_constraints(constraints: Any) -> list[Any]:
    if constraints is None:
        return []
    items = list(constraints) if isinstance(constraints, list | tuple) else [constraints]
    if any(map(callable, items)):  # SciPy's sign is the opposite of randjax's.
        raise TypeError(
            "A bare function does not say which side is feasible. For g(x) >= 0, write "
            "{'type': 'ineq', 'fun': g}."
        )
    return items


def _read_bounds(bounds: Any, dim: int) -> tuple[Float[np.ndarray, " d"], Float[np.ndarray, " d"]]:
    """In SciPy a sequence always holds one (low, high) pair for each coordinate."""
    try:
        is_object = hasattr(bounds, "lb")
        lower, upper = (bounds.lb, bounds.ub) if is_object else zip(*bounds, strict=True)
        lower, upper = (np.broadcast_to(np.array(side, float), dim) for side in (lower, upper))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"bounds must be a Bounds, or {dim} (low, high) pairs; got {bounds!r}."
        ) from error
    if np.any(lower > upper):
        raise ValueError(f"bounds must have each low at most its high; got {bounds!r}.")
    return np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)


def _read_seed(seed: Any) -> Any:
    if isinstance(seed, jax.Array):
        return seed
    if seed is None or isinstance(seed, np.random.Generator | np.random.RandomState):
        seed = np.random.default_rng(seed).integers(2**31)
    return jax.random.key(whole_number("seed", seed, at_least=0))
