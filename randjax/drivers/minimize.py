"""One call from an objective to an answer."""

import contextlib
import functools
import os
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from randjax.core.algorithm import Algorithm
from randjax.core.black_box import BlackBox, Caller
from randjax.core.evaluation import host_seed
from randjax.core.fields import is_traced
from randjax.core.objective import Objective
from randjax.core.result import Result
from randjax.drivers.checkpoints.folder import claim_folder
from randjax.drivers.checkpoints.journal import Journal, JournalledCaller
from randjax.drivers.compiled import loop, segments
from randjax.drivers.compiled.launch import launch
from randjax.drivers.host.loop import HostRun
from randjax.drivers.plan import Plan, make_plan
from randjax.drivers.progress import progress_bar

_Folder = str | os.PathLike[str] | None


def minimize(
    fn: Callable[..., ArrayLike] | BlackBox,
    x0: PyTree,
    *,
    key: PRNGKeyArray,
    budget: int,
    method: str | Algorithm = "auto",
    bounds: Any = None,
    scale: PyTree = None,
    args: tuple[Any, ...] = (),
    target: float | None = None,
    confirm: int | None = None,
    history: int = 0,
    progress: bool = False,
    checkpoint: _Folder = None,
) -> Result:
    """Minimise a function that may be noisy, without gradients. Works under `jit` and `vmap`.

    Args:
        fn: Called as `fn(x, *args)`, and returns a scalar. It also gets `key=`, and `evaluation=`
            (the 1-based index of the evaluation), if it has those parameters. Wrap a function
            that JAX cannot trace in `BlackBox`.
        x0: The start: any pytree. In an Equinox module only the float arrays are searched.
        key: The run is a function of this key.
        budget: The most evaluations to make, confirmation included.
        method: A name from `randjax.available()`, or an `Algorithm`.
        bounds: `(lower, upper)`, each a number, `None` or a pytree like `x0`. No evaluation
            falls outside.
        scale: A typical step for each coordinate. By default a fifth of the bounds' width, or
            else `max(|x0|, 1)`.
        args: Further arguments for `fn`.
        target: Stop once an observed value reaches it.
        confirm: How many evaluations measure the answer afresh, for `value` and `value_error`.
            By default 2% of the budget, from 4 to 200, or one for a deterministic objective.
            With 0, `value` is the method's own estimate.
        history: How many log-spaced checkpoints to keep in `result.history`.
        progress: Show a progress bar.
        checkpoint: A folder. The same call continues a killed run from it.
    """
    return _optimize(1, **locals())


def maximize(
    fn: Callable[..., ArrayLike] | BlackBox,
    x0: PyTree,
    *,
    key: PRNGKeyArray,
    budget: int,
    method: str | Algorithm = "auto",
    bounds: Any = None,
    scale: PyTree = None,
    args: tuple[Any, ...] = (),
    target: float | None = None,
    confirm: int | None = None,
    history: int = 0,
    progress: bool = False,
    checkpoint: _Folder = None,
) -> Result:
    """Mirror `minimize` on `-fn`, with the value, the target and the history in `fn`'s sign."""
    return _optimize(-1, **locals())


def _optimize(
    sign: int, fn: Any, args: Any, progress: bool, checkpoint: _Folder, **settings: Any
) -> Result:
    if not (callable(fn) or isinstance(fn, BlackBox)):
        raise TypeError(f"fn must be a function or a BlackBox, got {fn!r}.")
    args = args if isinstance(args, tuple) else (args,)  # as in SciPy
    if isinstance(fn, BlackBox):
        if _under_transformation(args, settings):
            raise TypeError("A BlackBox runs as ordinary Python, so not under jit or vmap.")
        with jax.enable_x64(True):
            plan = make_plan(**settings, sign=sign, deterministic=False)
        drive = functools.partial(_run_black_box, plan, fn, args)
    else:
        plan = make_plan(**settings, sign=sign, deterministic=not Objective(fn, args).noisy)
        drive = functools.partial(_run_traced, plan, fn, args)
        if (progress or checkpoint is not None) and _under_transformation(args, plan):
            if checkpoint is not None:
                raise TypeError("checkpoint needs Python between steps, so not under jit or vmap.")
            warnings.warn("progress shows nothing under jit or vmap.", stacklevel=3)
            progress = False

    with contextlib.ExitStack() as stack:
        folder = report = None
        if checkpoint is not None:
            claim = claim_folder(checkpoint, plan, args, black_box=isinstance(fn, BlackBox))
            folder = stack.enter_context(claim)
        if progress:
            report = stack.enter_context(progress_bar(int(plan.budget)))
        result = drive(folder, report)
        if report is not None:
            report(int(result.evaluations))
        return result


def _under_transformation(*arguments: Any) -> bool:
    # Under jit, even an operation on constants gives a tracer.
    return is_traced(arguments, jnp.zeros(()) + 1)


def _run_black_box(
    plan: Plan, box: BlackBox, args: tuple[Any, ...], folder: Any, report: Any
) -> Result:
    call = box, args, plan.layout, host_seed(plan.noise_key(0))
    if folder is None:
        return HostRun(plan, Caller(*call), report).run()
    with contextlib.closing(Journal(folder / "evaluations.bin", plan.task.dim)) as journal:
        scale: Any = plan.task.scale
        return HostRun(plan, JournalledCaller(journal, scale, *call), report).run()


def _run_traced(
    plan: Plan, fn: Callable[..., ArrayLike], args: tuple[Any, ...], folder: Any, report: Any
) -> Result:
    def run(args: tuple[Any, ...]) -> Result:
        if folder is None and report is None:
            start = loop.run if _under_transformation(fn, args, plan) else launch
            return start(plan, Objective(fn, args))
        return segments.run(plan, Objective(fn, args), folder, report)

    # Python numbers become arrays, so that new values do not recompile. If the objective needs
    # them as they are, for a shape or a branch, they stay constants.
    traced_args = _numbers_as_arrays(args)
    if jax.tree.all(jax.tree.map(lambda a, b: a is b, args, traced_args)):
        return run(args)
    try:
        return run(traced_args)
    except (TypeError, ValueError, IndexError):
        pass
    return run(args)


def _numbers_as_arrays(args: tuple[Any, ...]) -> tuple[Any, ...]:
    def convert(leaf: Any) -> Any:
        fits = type(leaf) is float or (type(leaf) is int and abs(leaf) < 2**31)
        return jnp.asarray(leaf) if fits else leaf

    return jax.tree.map(convert, args, is_leaf=lambda node: isinstance(node, eqx.Module))
