"""`value_and_grad` and `grad` for functions that have no useful derivative."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from randjax.checks.keys import read_key
from randjax.gradients import probes
from randjax.gradients.interface import Estimator, Leaves, working_dtype
from randjax.gradients.parameters import Selection
from randjax.gradients.plan import make_plan
from randjax.gradients.population import Devices
from randjax.gradients.report import make_report
from randjax.objectives.objective import as_scalar, takes_keyword


def value_and_grad(
    fn: Callable[..., Any],
    *,
    estimator: Estimator | str = "spsa",
    radius: PyTree = 1e-2,
    directions: int | None = None,
    has_aux: bool = False,
    difference: str = "two-sided",
    shaping: str | None = None,
    common_noise: bool = True,
    mask: Any = None,
    batch_size: int | None = None,
    devices: Devices = None,
    exact_value: bool = False,
    report: bool = False,
) -> Callable[..., tuple[Any, ...]]:
    """Like `jax.value_and_grad`, but estimate the gradient from values of `fn` alone.

    The estimate is the mean over the directions of K·(fn(x + rΔ) − fn(x − rΔ))/(2r), where the
    estimator draws Δ and K. Directions with a non-finite probe are left out.

    Args:
        fn: Called as `fn(params, *args, **kwargs)`, plus `key=` if it has that parameter.
        estimator: "spsa", "gaussian", "sphere", "coordinate", "kernel", "low_rank", a plugin's
            name or an `Estimator`. For a network, "low_rank" is by far the fastest.
        radius: r. A number, a schedule, or a pytree of them that is a prefix of `params`.
            With a schedule, call the result with `step=`.
        directions: How many directions to average. By default 1, or every axis for "coordinate".
        has_aux: Whether `fn` returns `(value, aux)`. It implies `exact_value`.
        difference: "two-sided"; "one-sided", K·(fn(x + rΔ) − fn(x))/r; or "one-point",
            K·fn(x + rΔ)/r.
        shaping: Replace the values by their ranks, scaled to [−½, ½] ("rank"), or by their
            standard scores ("standardize"). The result no longer has the gradient's units.
        common_noise: Whether both evaluations of a difference get the same key.
        mask: The leaves to perturb: a pytree of bools that is a prefix of `params`, or a
            function of `params` that returns one. The other float arrays get zeros.
        batch_size: How many probes to evaluate at once, under `vmap`. By default it is fitted
            to the loss, or is 1 where Python runs the probes.
        devices: A list of devices or a `Mesh`, to spread the probes over.
        exact_value: Whether to spend one more evaluation on `fn(params)` itself.
        report: Whether to return a `Report` as a third result, with each probe's value.

    Returns:
        A function called like `fn`, plus `key=`, that returns `(value, grads)` or
        `((value, aux), grads)`. `grads` has the structure that `equinox.filter_grad` gives.
        `value` is the mean of the finite probes, unless `params` itself is evaluated (with
        `exact_value`, `has_aux` or a one-sided difference): then it is that value.

    Example:
        >>> estimate = value_and_grad(lambda x: jnp.sum(x**2), estimator="coordinate", radius=0.5)
        >>> estimate(jnp.array([1.0, -2.0]), key=jax.random.key(0))[1].tolist()
        [2.0, -4.0]
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function, got {fn!r}.")
    plan = make_plan(
        estimator=estimator,
        radius=radius,
        directions=directions,
        difference=difference,
        shaping=shaping,
        common_noise=common_noise,
        batch_size=batch_size,
        devices=devices,
        exact_value=exact_value or has_aux,
    )
    is_scheduled = any(map(callable, jax.tree.leaves(radius)))

    @functools.wraps(fn, assigned=("__name__", "__qualname__", "__doc__"), updated=())
    def estimate(
        params: PyTree, /, *args: Any, key: PRNGKeyArray, **kwargs: Any
    ) -> tuple[Any, ...]:
        step = kwargs.get("step")
        if is_scheduled:
            if step is None:
                raise TypeError("radius is a schedule, so pass the step number as step=.")
            if not takes_keyword(fn, "step", 1 + len(args)):
                del kwargs["step"]
        selection = Selection.of(params, mask)
        evaluate = bind(fn, selection, args, kwargs, has_aux=has_aux)
        found = probes.estimate(
            plan, evaluate, selection.leaves(), selection.radii(radius, step), read_key(key)
        )
        output = (found.value, found.aux) if has_aux else found.value
        results = output, selection.gradient(found.slopes)
        return (*results, make_report(selection, found.values, found.fast)) if report else results

    del estimate.__wrapped__  # Its signature is not fn's: it needs `key`.
    return estimate


def grad(fn: Callable[..., Any], *, has_aux: bool = False, **options: Any) -> Callable[..., PyTree]:
    """Like `jax.grad`, but estimate the gradient from values of `fn` alone.

    It takes the options of `value_and_grad`. The result is called like `fn`, plus `key=`, and
    returns `grads`, or `(grads, aux)` with `has_aux`. A `Report` comes after those.
    """
    estimate = value_and_grad(fn, has_aux=has_aux, **options)

    def gradient(params: PyTree, /, *args: Any, key: PRNGKeyArray, **kwargs: Any) -> PyTree:
        output, grads, *report = estimate(params, *args, key=key, **kwargs)
        extras = [output[1], *report] if has_aux else report
        return (grads, *extras) if extras else grads

    return gradient


def bind(
    fn: Callable[..., Any],
    selection: Selection,
    args: tuple[Any, ...],
    kwargs: dict[str, Any],
    *,
    has_aux: bool,
) -> probes.Evaluate:
    """Turn `fn` into a function of the selected leaves and a key that returns `(value, aux)`.

    The result is a pytree of its inputs, so that they can be handed to several devices.
    """
    takes_key = takes_keyword(fn, "key", 1 + len(args))

    def evaluate(inputs: Any, leaves: Leaves, key: PRNGKeyArray) -> tuple[Float[Array, ""], Any]:
        tree, args, kwargs = inputs
        params = dataclasses.replace(selection, tree=tree).replace(leaves)
        output = fn(params, *args, **kwargs, **{"key": key} if takes_key else {})
        is_pair = isinstance(output, tuple | list) and len(output) == 2
        if has_aux and not is_pair:
            raise TypeError(f"With has_aux=True, fn must return (value, aux), got {output!r}.")
        if is_pair and not has_aux:
            raise TypeError("fn returned a pair. If it is (value, aux), pass has_aux=True.")
        value, aux = output if has_aux else (output, None)
        if getattr(value, "dtype", None) in (jnp.float16, jnp.bfloat16):
            warnings.warn(
                f"fn returned {value.dtype}, which may round the difference between two probes "
                "to zero. Compute the loss in float32.",
                stacklevel=2,
            )
        value = jnp.asarray(as_scalar(value))
        return value.astype(working_dtype(value, *leaves)), aux

    return eqx.Partial(evaluate, (selection.tree, args, kwargs))
