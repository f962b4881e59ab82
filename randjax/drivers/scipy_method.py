"""randjax as a custom method of `scipy.optimize.minimize`."""

import functools
import inspect
import math
import numbers
import operator
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, Float
from scipy.optimize import OptimizeResult, OptimizeWarning

from randjax.checks.fields import whole_number
from randjax.checks.forks import check_not_forked
from randjax.compiler.devices import core_count, on_cpu
from randjax.core.result import Status
from randjax.drivers.minimize import minimize
from randjax.drivers.progress import Progress
from randjax.objectives.black_box import BlackBox
from randjax.objectives.values import as_float

_EVALUATIONS_PER_DIM = 200
_FOR_MINIMIZE = ("method", "scale", "target", "confirm", "known", "checkpoint", "progress")
_FOR_BLACK_BOX = ("executor", "on_error", "workers", "timeout", "retries")
_SEEDS = ("rng", "key")  # SciPy's newer name for `seed`, and randjax's
_BUDGETS = ("maxfun", "max_nfev")  # what other solvers of SciPy call `maxfev`
_DERIVATIVES = ("jac", "hess", "hessp")

# SciPy's status, which is 0 for a run that ended as planned, and its message.
_ENDINGS = {
    Status.BUDGET_SPENT: (0, "The budget of evaluations is spent."),
    Status.CONVERGED: (0, "The method has converged."),
    Status.TARGET_REACHED: (0, "The target is reached."),
    Status.STALLED: (2, "The search collapsed without converging."),
    Status.NO_FINITE_VALUE: (3, "The objective gave no finite value."),
    Status.INFEASIBLE: (4, "No feasible point was found."),
    Status.STOPPED: (1, "The limit on iterations is reached. Raise maxiter."),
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
        callback: Called after each iteration, as `callback(xk)`, or with an `OptimizeResult` if
            its parameter is named `intermediate_result`. `StopIteration` ends the run.
        maxfev: The budget. By default 200 evaluations a dimension. It may be called `maxfun` or
            `max_nfev` too.
        maxiter: The most iterations. Each is d + 1 evaluations, as for a gradient by differences,
            rounded up to whole batches. Reaching the limit is no success.
        seed: A JAX key, or whatever NumPy's `default_rng` takes: `None` gives a new run each
            time. It may be called `rng` or `key` too.
        disp: Print the outcome.
        options: `method`, `scale`, `target`, `confirm`, `known`, `checkpoint` and `progress` go
            to `randjax.minimize`; `executor`, `on_error`, `workers`, `timeout` and `retries` to
            `BlackBox`.
            `workers` may also be -1 for every core, or a function like `map`.
            Derivatives are not used. Anything else, `tol` too, is ignored with a warning.

    Returns:
        `x`, `fun`, `fun_error` (its standard error), `nfev`, `nit`, `success`, `status`, `message`,
        and under constraints `maxcv`, the largest violation.
    """
    check_not_forked()  # Making the key could already deadlock.
    constraints = _read_constraints(constraints)
    seed = next((options[name] for name in _SEEDS if options.get(name) is not None), seed)
    used = {*_FOR_MINIMIZE, *_FOR_BLACK_BOX, *_SEEDS, *_BUDGETS, *_DERIVATIVES}
    if unknown := [name for name in options if name not in used and options[name] is not None]:
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, 2)
    start = np.atleast_1d(np.asarray(x0, float))
    sides = None if bounds is None else _read_bounds(bounds, start.size)
    if sides is not None and np.any((start < sides[0]) | (start > sides[1])):
        warnings.warn("Initial guess is not within the specified bounds", OptimizeWarning, 2)
        start = np.clip(start, *sides)

    limits = {"maxfev": maxfev} | {name: options.get(name) for name in _BUDGETS}
    budgets = filter(None, (_read_limit(name, limit, 1) for name, limit in limits.items()))
    settings = {name: options[name] for name in _FOR_MINIMIZE if name in options}
    settings["budget"] = min(budgets, default=_EVALUATIONS_PER_DIM * start.size)
    most = _read_limit("maxiter", maxiter, 0)
    if most == 0:  # The first evaluation of `matyas` measures the start.
        settings, callback = {"method": "matyas", "budget": 1}, None
    iterations = _Iterations(callback, most, start.size + 1)
    result = minimize(
        _black_box(fun, {name: options[name] for name in _FOR_BLACK_BOX if name in options}),
        start,
        key=_read_seed(seed),
        bounds=sides,
        constraints=constraints,
        args=args,
        callback=iterations,
        **settings,
    )
    ending = Status(int(result.status))
    is_cut_short = ending == Status.BUDGET_SPENT and iterations.count == most
    status, message = _ENDINGS[Status.STOPPED if is_cut_short else ending]
    if iterations.halted:
        status, message = 99, "`callback` raised `StopIteration`."
    elif ending == Status.STOPPED and iterations.count != most:
        status, message = 5, "The objective fails wherever it is called: there is an outage."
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
    """Groups batches into iterations of at least `size` evaluations, for SciPy's callbacks."""

    def __init__(self, callback: Callable[..., Any] | None, most: int | None, size: int) -> None:
        self._callback, self._most, self._size = callback, most, size
        self._next_end = size
        self.count, self.halted = 0, False
        try:
            names = [] if callback is None else list(inspect.signature(callback).parameters)
        except ValueError:  # some built-ins have no signature
            names = []
        self._wants_result = names == ["intermediate_result"]

    def __call__(self, progress: Progress) -> bool:
        if progress.evaluations < self._next_end:
            return False
        self.count, self._next_end = self.count + 1, progress.evaluations + self._size
        try:
            if self._callback is not None and self._wants_result:
                so_far = {"x": progress.x, "fun": progress.value, "nfev": progress.evaluations}
                self._callback(intermediate_result=OptimizeResult(so_far, nit=self.count))
            elif self._callback is not None:
                self._callback(progress.x)
        except StopIteration:
            self.halted = True
        return self.halted or self.count == self._most


def _black_box(fun: Callable[..., Any], options: dict[str, Any]) -> BlackBox:
    workers = options.pop("workers", None)
    if callable(workers):
        if options.get("timeout") is not None or options.get("executor") is not None:
            raise ValueError("With a function as workers, leave out timeout and executor.")
        return BlackBox(functools.partial(_map_rows, workers, fun), batched=True, **options)
    # SciPy passes only x and args, so a parameter such as `rng` must keep its default.
    positional = functools.partial(operator.call, fun)
    return BlackBox(positional, workers=core_count() if workers == -1 else workers, **options)


def _map_rows(mapper: Any, fun: Any, points: Float[np.ndarray, "b d"], *args: Any) -> list[float]:
    return [as_float(value) for value in mapper(functools.partial(_call, fun, args), list(points))]


def _call(fun: Any, args: tuple[Any, ...], x: Float[np.ndarray, " d"]) -> Any:
    return fun(x, *args)


def _read_limit(name: str, limit: Any, least: int) -> int | None:
    return None if limit is None or limit == math.inf else whole_number(name, limit, at_least=least)


def _read_constraints(constraints: Any) -> list[Any]:
    if constraints is None:
        return []
    is_several = np.iterable(constraints) and not isinstance(constraints, Mapping)
    items = list(constraints) if is_several else [constraints]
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
    if np.ndim(seed) == 0 and isinstance(seed, numbers.Real | np.ndarray) and seed < 2**63:
        seed = whole_number("seed", seed, at_least=0)
    else:
        seed = np.random.default_rng(seed).integers(2**31)
    with jax.enable_x64(True), on_cpu():  # In 32-bit mode JAX drops the seed's upper half.
        return jax.random.key(seed)
