"""One call from an objective to an answer."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from randjax.checks.fields import is_traced
from randjax.compiler.devices import on_cpu
from randjax.core.algorithm import Algorithm
from randjax.core.result import Result
from randjax.drivers.checkpoints.folder import Checkpoint, Folder, claim
from randjax.drivers.checkpoints.settings import BLACK_BOX, JAX_FUNCTION, Settings
from randjax.drivers.plan import Arguments, Plan, make_plan
from randjax.drivers.progress import Progress, Watcher, progress_bar
from randjax.drivers.stepwise.box_evaluator import run_black_box
from randjax.drivers.stepwise.jax_evaluator import is_short, run_jax_function
from randjax.drivers.traced import meshes, segments
from randjax.objectives.black_box import BlackBox
from randjax.objectives.objective import Objective, takes_keyword


def minimize(
    fn: Callable[..., ArrayLike] | BlackBox,
    x0: PyTree,
    *,
    key: PRNGKeyArray,
    budget: int,
    method: str | Algorithm = "auto",
    bounds: Any = None,
    constraints: Any = None,
    scale: PyTree = None,
    args: tuple[Any, ...] = (),
    target: float | None = None,
    confirm: int | None = None,
    history: int = 0,
    progress: bool = False,
    checkpoint: Folder | None = None,
    callback: Callable[[Progress], Any] | None = None,
    known: Any = None,
) -> Result:
    """Minimise a function that may be noisy, without gradients. Works under `jit` and `vmap`.

    Args:
        fn: Called as `fn(x, *args)`, and returns a scalar. It also gets `key=`, and `evaluation=`
            (the 1-based index of the evaluation), if it has those parameters. Wrap a function
            that JAX cannot trace in `BlackBox`.
        x0: The start: any pytree. In an Equinox module only the float arrays are searched.
            `Real`, `Integer` and `Choice` mark other kinds of variable.
        key: The run is a function of this key.
        budget: The most evaluations to make, confirmation included.
        method: A name from `randjax.available()`, or an `Algorithm`.
        bounds: `(lower, upper)`, each a number, `None` or a pytree like `x0`. No evaluation
            falls outside.
        constraints: A cheap function of `x`, feasible where all its values are at most zero;
            SciPy's `LinearConstraint` or `NonlinearConstraint`; or a list of them. `fn` is called
            only at feasible points. If none is found, the status is `INFEASIBLE`.
        scale: A typical step for each coordinate. By default a fifth of the bounds' width, or
            else `max(|x0|, 1)`.
        args: Further arguments for `fn`.
        target: Stop once an observed value reaches it.
        confirm: How many evaluations measure the method's answer afresh, for `value` and
            `value_error`. With 0, `value` is the method's own estimate. By default one for a
            deterministic objective. Under noise the default is 2% of the budget, from 4 to 200,
            and some of them let the start and the lowest point seen challenge that answer.
        history: How many log-spaced checkpoints to keep in `result.history`.
        progress: Show a progress bar.
        checkpoint: A folder. The same call continues a killed run from it, and a larger
            `budget` extends the run.
        callback: Called after each batch with the `x`, `value` and `evaluations` so far. If it
            returns `True` or raises `StopIteration`, the run stops. Not under `jit` or `vmap`.
        known: Earlier evaluations, which cost no budget: `(points, values)`, or a data frame from
            `randjax.read_evaluations`. The search starts from the best of them.
    """
    given = Arguments(
        x0, key, budget, method, bounds, scale, target, confirm, history, known, constraints
    )
    return _optimize(1, fn, args, given, callback, progress, checkpoint)


def maximize(
    fn: Callable[..., ArrayLike] | BlackBox,
    x0: PyTree,
    *,
    key: PRNGKeyArray,
    budget: int,
    method: str | Algorithm = "auto",
    bounds: Any = None,
    constraints: Any = None,
    scale: PyTree = None,
    args: tuple[Any, ...] = (),
    target: float | None = None,
    confirm: int | None = None,
    history: int = 0,
    progress: bool = False,
    checkpoint: Folder | None = None,
    callback: Callable[[Progress], Any] | None = None,
    known: Any = None,
) -> Result:
    """Mirror `minimize` on `-fn`, with the value, the target and the history in `fn`'s sign."""
    given = Arguments(
        x0, key, budget, method, bounds, scale, target, confirm, history, known, constraints
    )
    return _optimize(-1, fn, args, given, callback, progress, checkpoint)


def _optimize(
    sign: int,
    fn: Any,
    args: Any,
    given: Arguments,
    callback: Callable[[Progress], Any] | None,
    progress: bool,
    folder: Folder | None,
) -> Result:
    if not (callable(fn) or isinstance(fn, BlackBox)):
        raise TypeError(f"fn must be a function or a BlackBox, got {fn!r}.")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the progress, got {callback!r}.")
    args = args if isinstance(args, tuple) else (args,)  # as in SciPy
    drive: Callable[..., Result]
    if isinstance(fn, BlackBox):
        seeded = takes_keyword(fn.fn, "rng", 1 + len(args))
        with jax.enable_x64(True), on_cpu():
            if _under_transformation(args, given):
                raise TypeError("A BlackBox runs as ordinary Python, so not under jit or vmap.")
            plan = make_plan(given, sign=sign, deterministic=False, seeded=seeded, on_host=True)
        kind, drive = BLACK_BOX, run_black_box
    else:
        objective = Objective(fn, args)
        plan = make_plan(
            given, sign=sign, deterministic=not objective.noisy, seeded=objective.takes_key
        )
        plan.layout.check_traceable()
        kind, drive = JAX_FUNCTION, _run_jax
        if (progress or folder is not None or callback) and _under_transformation(args, plan):
            if folder is not None or callback is not None:
                name = "callback" if folder is None else "checkpoint"
                raise TypeError(f"{name} needs Python between steps, so not under jit or vmap.")
            warnings.warn("progress shows nothing under jit or vmap.", stacklevel=3)
            progress = False

    with contextlib.ExitStack() as stack:
        checkpoint = report = None
        if folder is not None:
            settings = Settings(plan, kind, args, given.scale)
            checkpoint = Checkpoint(stack.enter_context(claim(folder)), plan, settings)
        if progress:
            report = stack.enter_context(progress_bar(int(plan.budget)))
        result = drive(plan, fn, args, checkpoint, Watcher(callback, report))
        if report is not None:
            report(int(result.evaluations))
        return result


def _under_transformation(*arguments: Any) -> bool:
    # Under jit, even moving a constant gives a tracer.
    return is_traced(arguments, jax.device_put(0))


def _run_jax(
    plan: Plan,
    fn: Callable[..., ArrayLike],
    args: tuple[Any, ...],
    checkpoint: Checkpoint | None,
    watcher: Watcher,
) -> Result:
    def run(args: tuple[Any, ...]) -> Result:
        objective = Objective(fn, args)
        if _under_transformation(objective, plan):
            return meshes.run(plan, objective)
        if is_short(plan, objective):
            return run_jax_function(plan, objective, checkpoint, watcher)
        if checkpoint is not None or watcher.watches:
            return segments.run(plan, objective, checkpoint, watcher)
        result = meshes.run(plan, objective)
        return dataclasses.replace(result, x=plan.layout.labelled(result.x))

    # Python numbers become arrays, so that new values do not recompile. If the objective needs
    # them as they are, for a shape or a branch, they stay constants.
    traced_args = _numbers_as_arrays(args)
    if jax.tree.all(jax.tree.map(lambda a, b: a is b, args, traced_args)):
        return run(args)
    try:
        return run(traced_args)
    except (TypeError, ValueError, IndexError):
        if watcher.has_seen:  # The objective was traced, so this is the callback's own error.
            raise
    return run(args)


def _numbers_as_arrays(args: tuple[Any, ...]) -> tuple[Any, ...]:
    def convert(leaf: Any) -> Any:
        fits = type(leaf) is float or (type(leaf) is int and abs(leaf) < 2**31)
        return jnp.asarray(leaf) if fits else leaf

    return jax.tree.map(convert, args, is_leaf=lambda node: isinstance(node, eqx.Module))
