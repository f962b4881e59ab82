"""Checks that a method is a well-behaved JAX program, whatever its mathematics."""

import dataclasses
import math
import operator
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from randjax.checks.keys import is_key
from randjax.core.algorithm import Algorithm
from randjax.core.state import Batch
from randjax.core.trees import floats_as_leaves
from randjax.drivers.checkpoints.snapshot import load_state, save_state
from randjax.testing.scenario import NOISY, PLAIN, Bowl, Scenario
from randjax.testing.subject import (
    MAX_IDLE_STEPS,
    Run,
    Subject,
    begin,
    report,
    step,
    step_with_batch,
)
from randjax.testing.verdicts import Violation, check, require, require_same

# Early steps and later ones, since a method may calibrate or sample before its main phase.
_COMPARED_STEPS = (0, 1, 2, 9, 60)
_MANY_DIMENSIONS = 200_000
_MAX_VECTORS = 5000


def _shapes(subject: Subject, dim: int) -> tuple[Run, Batch, Run]:
    """Trace a float32 run with no compiling: its start, its batch and its next state."""

    def trace(algorithm: Algorithm, key: Any, arguments: Any, bowl: Any) -> Any:
        first = begin(algorithm, key, **arguments)
        second, batch = step_with_batch(algorithm, first, bowl)
        return first, batch, report(algorithm, second).run

    inputs = jax.random.key(0), PLAIN.arguments(dim, np.float32), PLAIN.bowl(dim, np.float32)
    return eqx.filter_eval_shape(trace, floats_as_leaves(subject.algorithm), *inputs)


def _nudged(run: Run) -> Run:
    """The run with each of its floats changed by a rounding."""

    def nudge(leaf: Any) -> Any:
        return leaf * (1 + np.finfo(leaf.dtype).eps) if eqx.is_inexact_array(leaf) else leaf

    return jax.tree.map(nudge, run)


def _stack(trees: list[Any]) -> Any:
    # NumPy compiles nothing, but knows no keys.
    return jax.tree.map(lambda *rows: (jnp if is_key(rows[0]) else np).stack(rows), *trees)


@check(
    "`start` must return arrays, `propose` points of shape (b, d), `update` a state with the same "
    "structure, shapes and dtypes, and `estimate` a vector and a scalar. Hooks are traced, "
    "hyperparameters too: branch with `jnp.where`, and declare sizes with `randjax.option`."
)
def structure(subject: Subject) -> None:
    first = subject.begin(PLAIN)
    outcome = subject.advance(first, PLAIN)
    chex.assert_trees_all_equal_shapes_and_dtypes(first.state, outcome.run.state)
    shapes = outcome.x.shape, outcome.value.shape, outcome.done.shape
    require(
        shapes == ((subject.dim,), (), ()),
        f"The answer, its value and `converged` have shapes {shapes}, not (d,), () and ().",
    )
    require(not outcome.run.bad_groups, "A batch has a noise group outside 0 to b - 1.")


@check(
    "A hook may depend only on its arguments. Draw from its `key`, not from NumPy or `random`, "
    "and keep counters in the state: compiling freezes everything else."
)
def purity(subject: Subject) -> None:
    with jax.disable_jit():
        again = subject.begin(NOISY)
    require_same(subject.eager_run(0), again, "Two equal calls of `init` differ")
    for steps in (0, _COMPARED_STEPS[-2]):
        again = subject.eager_step(subject.advance(subject.begin(NOISY), NOISY, steps=steps).run)
        first = subject.eager_run(steps + 1)
        require_same(first, again, "Two equal steps from the same state differ")


@check(
    "Take all randomness from the `key` that each hook is given. If the method uses none, "
    "declare `Traits(randomized=False)`."
)
def determinism(subject: Subject) -> None:
    first = subject.solve(NOISY)
    require_same(first, subject.solve(NOISY), "Two runs with the same key differ")
    old_style = subject.algorithm.init(
        jax.random.PRNGKey(0), **NOISY.arguments(subject.dim, np.float32), budget=subject.budget
    )
    require_same(subject.begin(NOISY).state, old_style, "`PRNGKey(0)` and `key(0)` differ")

    # Not the answers: two runs may well end at the same point.
    varies = subject.solve(PLAIN).run.checksum != subject.solve(PLAIN, seed=1).run.checksum
    if subject.algorithm.traits.randomized:
        require(varies, "Its traits say `randomized`, but two keys give the same run.")
    else:
        require(not varies, "Its traits say `randomized=False`, but two keys give different runs.")


@check("A hook must compute the same whether its arguments are arrays or tracers.")
def eager(subject: Subject) -> None:
    start = subject.begin(NOISY)
    require_same(subject.eager_run(0), start, "`init` differs with and without jit", exact=False)
    # One step at a time from a common state, so that rounding cannot build up.
    for steps in _COMPARED_STEPS:
        before = subject.advance(start, NOISY, steps=steps)
        if not before.done:
            compiled = subject.advance(before.run, NOISY, steps=steps + 1).run
            problem = f"Step {steps + 1} differs with and without jit"
            nudged = subject.advance(_nudged(before.run), NOISY, steps=steps + 1).run
            require_same(
                subject.eager_run(steps + 1), compiled, problem, exact=False, nudged=nudged
            )


@check(
    "Under `vmap` each run must get what it would get alone. Look for host callbacks and custom "
    "batching rules that mix or skip runs."
)
def vmap(subject: Subject) -> None:
    def begin_and_step(algorithm: Algorithm, key: Any, run: Run, bowl: Bowl) -> Any:
        arguments = NOISY.arguments(subject.dim, np.float32)
        start = begin(algorithm, key, **arguments, budget=subject.budget)
        return start, report(algorithm, step(algorithm, run, bowl))

    together = subject.program(begin_and_step, batched=True)
    starts = [subject.begin(NOISY, seed=seed) for seed in range(len(_COMPARED_STEPS))]
    # The runs are at different steps, so they take different branches.
    alone = [
        subject.advance(r, NOISY, steps=n) for r, n in zip(starts, _COMPARED_STEPS, strict=True)
    ]
    keys = _stack([jax.random.key(seed) for seed in range(len(starts))])
    bowls = _stack([NOISY.bowl(subject.dim, np.float32)] * len(starts))
    mapped = together(keys, _stack([before.run for before in alone]), bowls)
    for i, before in enumerate(alone):
        start, after = jax.tree.map(operator.itemgetter(i), jax.device_get(mapped))
        require_same(start, starts[i], "`init` differs with and without vmap", exact=False)
        if not before.done:
            steps = _COMPARED_STEPS[i] + 1
            expected = subject.advance(before.run, NOISY, steps=steps)
            require_same(after, expected, f"Step {steps} differs under vmap", exact=False)


def _static_floats(module: eqx.Module) -> Iterator[str]:
    for field in dataclasses.fields(module):
        value = getattr(module, field.name)
        if field.metadata.get("static") and isinstance(value, float):
            yield f"{type(module).__name__}.{field.name}"
        for node in jax.tree.leaves(value, is_leaf=lambda node: isinstance(node, Algorithm)):
            if isinstance(node, Algorithm):
                yield from _static_floats(node)


@check(
    "Declare real-valued hyperparameters with `randjax.number`. Static fields must compare equal "
    "between equal methods, so build functions in the hooks, not in the constructor."
)
def no_retracing(subject: Subject) -> None:
    for name in _static_floats(subject.algorithm):
        raise Violation(f"{name} is a static float, so each new value compiles anew.")

    def use(algorithm: Algorithm, state: Any) -> None:
        return None

    chex.clear_trace_counter()
    compiled = eqx.filter_jit(chex.assert_max_traces(use, n=1))
    other = Scenario("elsewhere", start=(0.5,), lower=(-1.0,), upper=(np.inf,), units=(3.0,))
    calls = {
        "The first call": (subject.algorithm, subject.begin(PLAIN)),
        "A later state": (subject.algorithm, subject.solve(PLAIN).run),
        "A new key, x0, bounds, scale and budget": (
            subject.algorithm,
            subject.begin(other, seed=1, budget=subject.budget + 1),
        ),
        "An equal method, built anew,": (subject.rebuild(), subject.begin(PLAIN)),
    }
    for change, (algorithm, run) in calls.items():
        try:
            compiled(floats_as_leaves(algorithm), run.state)
        except AssertionError:
            raise Violation(f"{change} makes jit trace again.") from None


@check(
    "Leave `ask`, `tell` and `done` to the base class, which counts. A method that has nothing "
    "more to try must say so in `converged`, and not mask every row."
)
def budget(subject: Subject) -> None:
    least = subject.algorithm.required_evaluations(subject.dim)
    for allowed in (least, least + 1, least + 6, least + 100, subject.budget):
        outcome = subject.solve(NOISY, budget=allowed)
        run, given = outcome.run, f"With a budget of {allowed}"
        calls, counted = int(run.calls), int(run.state.evaluations)
        require(calls <= allowed, f"{given} it asked for at least {calls} evaluations.")
        require(
            calls == counted, f"{given} it asked for {calls} evaluations and counted {counted}."
        )
        require(
            run.idle_steps < MAX_IDLE_STEPS,
            f"{given} it stalled after {calls} evaluations, asking for no more.",
        )
        require(calls > 0, f"{given} it stopped before its first evaluation.")
        require(np.isfinite(outcome.value), f"{given} its answer has the value {outcome.value}.")


@check("Leave `init`, `ask`, `tell` and `recommend` to the base class, which flattens pytrees.")
def pytrees(subject: Subject) -> None:
    def nest(vector: np.ndarray) -> dict[str, Any]:
        return {"a": vector[0], "b": (vector[1:].reshape(1, -1),) if len(vector) > 1 else ()}

    arguments = NOISY.arguments(subject.dim, np.float32)
    flat = subject.eager_run(1)
    # Its start is compiled, like that of the flat run, so that the two round alike.
    nested = subject.eager_step(subject.begin(NOISY, **jax.tree.map(nest, arguments)))
    with jax.disable_jit():
        expected = nest(np.asarray(subject.algorithm.recommend(flat.state)))
        answer = subject.algorithm.recommend(nested.state)
    problem = "A dict and the same numbers as a vector give different"
    require_same(nested.state.method, flat.state.method, f"{problem} states")
    require_same(answer, expected, f"{problem} answers")


@check("Keep everything that changes during a run in the state, as arrays.")
def resume(subject: Subject) -> None:
    whole = subject.advance(subject.begin(NOISY), NOISY, steps=100)
    half = subject.advance(subject.begin(NOISY), NOISY, steps=50).run
    with tempfile.TemporaryDirectory() as folder:
        save_state(Path(folder, "state.npz"), half.state)
        state = load_state(Path(folder, "state.npz"), like=subject.begin(NOISY, seed=1).state)
    resumed = subject.advance(half._replace(state=state), NOISY, steps=100)
    require_same(whole, resumed, "50 steps, saved, loaded and 50 more differ from 100 steps")


@check(
    "Give new arrays `task.dtype`, convert counters with `.astype(task.dtype)` before they meet "
    "floats, and add axes by hand, as in `x[None]`."
)
def strict_promotion(subject: Subject) -> None:
    with (
        jax.enable_x64(True),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
    ):
        first, _, _ = _shapes(subject, subject.dim)
    for path, leaf in jax.tree.leaves_with_path(first.state.method):
        require(
            leaf.dtype != jnp.float64,
            f"In a float32 run with 64-bit mode on, state{jax.tree_util.keystr(path)} is float64.",
        )


@check(
    "Keep the state and the batch linear in the dimension, or raise a `ValueError` in "
    "`check(dim)` that names a method that fits.",
    applies=lambda subject: not subject.refuses(_MANY_DIMENSIONS),
)
def many_dimensions(subject: Subject) -> None:
    first, batch, _ = _shapes(subject, _MANY_DIMENSIONS)
    leaves = jax.tree.leaves((first.state, batch))
    numbers = sum(math.prod(np.shape(leaf)) for leaf in leaves)
    require(
        numbers <= _MAX_VECTORS * _MANY_DIMENSIONS,
        f"In {_MANY_DIMENSIONS:,} dimensions its state and batch hold {numbers:.1e} numbers.",
    )


CHECKS = (
    structure,
    purity,
    determinism,
    eager,
    vmap,
    no_retracing,
    budget,
    pytrees,
    resume,
    strict_promotion,
    many_dimensions,
)
