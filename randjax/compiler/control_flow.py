"""Selects and branches that compile quickly, and stay cheap and safe under `vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from randjax.checks.fields import is_traced
from randjax.compiler.devices import targets_cpu

T = TypeVar("T")

# Each `where` compiles to a kernel, and a branch to none. So `select` branches for more leaves than
# this. Under vmap the two are the same.
_MOST_WHERES = 24


def select(condition: Bool[Array, ""] | bool, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees of one structure."""
    if isinstance(condition, bool):
        return if_true if condition else if_false
    firsts, structure = jax.tree.leaves(if_true), cast(Any, jax.tree.structure(if_true))
    pairs = list(zip(firsts, structure.flatten_up_to(if_false), strict=True))
    alike = {i: (a, b) for i, (a, b) in enumerate(pairs) if a is not b and _are_alike(a, b)}
    chosen: dict[int, Any] = {}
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

    It is meant for a costly change, with branches or LAPACK calls in it. Under vmap on a CPU, it
    loops over just the seeds whose condition holds. So the inner branches are not turned into
    selects, and no LAPACK call is batched, which could deadlock: see `blas.has_batched_lapack`.
    """

    def alone(condition: Bool[Array, ""], value: T, inputs: Any) -> T:
        return jax.lax.cond(condition, change, lambda same, *_: same, value, *inputs)

    if isinstance(condition, bool):
        return change(value, *inputs) if condition else value
    # With jit disabled, `custom_vmap` would still compile the change, and anew at each call.
    if not targets_cpu() or not is_traced(condition, value, inputs):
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
    if not targets_cpu():
        return tree
    return jax.lax.cond(_hidden(True), _same, _hidden, tree)


def own_kernel(compute: Callable[..., Array], *inputs: Array) -> Array:
    """`compute(*inputs)`, which XLA's CPU compiler cannot fuse into, and so repeat in, its users.

    Unlike `fusion_barrier`, it puts the work itself in the branch. The result must have a shape
    to which the first input broadcasts.
    """
    if not targets_cpu():
        return compute(*inputs)
    jitted = jax.jit(compute)
    like = jitted.eval_shape(*inputs)

    def never(first: Array, *_: Array) -> Array:
        return jnp.broadcast_to(first.astype(like.dtype), like.shape)

    return jax.lax.cond(_hidden(True), jitted, never, *inputs)


def _same(tree: T) -> T:
    return tree


def _hidden(tree: T) -> T:
    """`tree` behind an optimisation barrier, which compiles to nothing.

    XLA removes a branch whose condition is constant, or whose two sides are the same. It lifts the
    barrier only after that pass, so the branch survives.
    """
    return jax.tree.map(jax.lax.optimization_barrier, tree)
