"""Selects and branches that compile quickly, and stay cheap and safe under `vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

T = TypeVar("T")

_MOST_WHERES = 24


def select(condition: Bool[Array, ""] | bool, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees of one structure."""
    if isinstance(condition, bool):
        return if_true if condition else if_false
    firsts, structure = jax.tree.leaves(if_true), cast(Any, jax.tree.structure(if_true))
    pairs = list(zip(firsts, structure.flatten_up_to(if_false), strict=True))
    alike = {i: (a, b) for i, (a, b) in enumerate(pairs) if a is not b and _are_alike(a, b)}
    chosen: dict[int, Any] = {}
    # Each `where` compiles to a kernel, and a branch to none. Under vmap they are the same.
    if len(alike) > _MOST_WHERES and jnp.ndim(condition) == 0:
        leaves = jax.lax.cond(condition, _first, _second, *zip(*alike.values(), strict=True))
        chosen = dict(zip(alike, leaves, strict=True))
    return structure.unflatten(
        chosen[i] if i in chosen else a if a is b else jnp.where(condition, a, b)
        for i, (a, b) in enumerate(pairs)
    )


def _are_alike(a: Any, b: Any) -> bool:
    return isinstance(a, jax.Array) and isinstance(b, jax.Array) and jax.typeof(a) == jax.typeof(b)


def _first(a: T, b: T) -> T:
    return a


def _second(a: T, b: T) -> T:
    return _hidden(b)


def when(condition: Bool[Array, ""] | bool, change: Callable[[T], T], value: T) -> T:
    """`change(value)` if the condition holds, else `value`.

    Under vmap a `lax.cond` always runs both branches. A loop is skipped if no seed needs it.
    """
    if isinstance(condition, bool):
        return change(value) if condition else value
    return jax.lax.while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.zeros((), bool), change(carry[1])),
        (condition, value),
    )[1]


def sequential_cond(
    condition: Bool[Array, ""] | bool, change: Callable[..., T], value: T, *inputs: Any
) -> T:
    """`change(value, *inputs)` if the condition holds, else `value`. `change` closes over no array.

    For a costly change with branches and LAPACK calls. Under vmap on a CPU it visits, one at a
    time, only the seeds that need it. So its branches stay real ones, and it avoids batched LAPACK
    calls: each blocks one of XLA's threads until the others have helped it, so as many of them at
    once as there are threads wait for each other for ever.
    """

    def alone(condition: Bool[Array, ""], value: T, inputs: Any) -> T:
        return jax.lax.cond(condition, change, lambda same, *_: same, value, *inputs)

    if isinstance(condition, bool):
        return change(value, *inputs) if condition else value
    if jax.default_backend() != "cpu":
        return alone(condition, value, inputs)
    run = jax.custom_batching.custom_vmap(alone)

    @run.def_vmap
    def _(seeds: int, batched: Any, *arguments: Any) -> tuple[T, Any]:
        def spread(leaf: Array, is_batched: bool) -> Array:
            return leaf if is_batched else jnp.broadcast_to(leaf, (seeds, *leaf.shape))

        conditions, values = jax.tree.map(spread, arguments[:2], tuple(batched[:2]))
        (needy,) = jnp.nonzero(conditions, size=seeds)

        def visit(turn: Int[Array, ""], values: T) -> T:
            seed = needy[turn]
            own = jax.tree.map(
                lambda leaf, flag: leaf[seed] if flag else leaf, arguments[2], batched[2]
            )
            # Calling `run` again keeps an enclosing vmap from batching the LAPACK calls.
            changed = run(jnp.array(True), jax.tree.map(lambda leaf: leaf[seed], values), own)
            return jax.tree.map(lambda leaf, part: leaf.at[seed].set(part), values, changed)

        values = jax.lax.fori_loop(0, jnp.sum(conditions), visit, values)
        return values, jax.tree.map(lambda _: True, values)

    return run(condition, value, inputs)


def fusion_barrier(tree: T) -> T:
    """Return `tree`, computed once.

    XLA's CPU compiler otherwise repeats a cheap sum in every element that depends on it, which
    can make a step, and its compilation, many times slower. It cannot fuse across a branch.
    """
    if jax.default_backend() != "cpu":
        return tree
    return jax.lax.cond(_hidden(True), _same, _hidden, tree)


def _same(tree: T) -> T:
    return tree


def _hidden(tree: T) -> T:
    """`tree`, though XLA cannot tell until it is too late to drop a branch. It costs no kernel."""
    return jax.tree.map(jax.lax.optimization_barrier, tree)
