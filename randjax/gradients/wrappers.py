"""Errors for the optax wrappers that an estimate cannot work inside, each with its cure."""

import contextlib
import traceback
import warnings
from collections.abc import Iterator

import jax
from jaxtyping import PyTree

# These choose with `lax.cond` between the inner updates and ones shaped like the incoming.
_CONDITIONAL = ("apply_if_finite", "conditionally_mask", "conditionally_transform")


@contextlib.contextmanager
def explaining_hidden_leaves(params: PyTree) -> Iterator[None]:
    """Around calls of the loss: say so if `optax.masked` or `optax.partition` hid leaves from it.

    A loss that needs none of those leaves works, so that case is only a warning.
    """
    import optax

    def is_hidden(node: object) -> bool:
        return isinstance(node, optax.MaskedNode)

    if not any(map(is_hidden, jax.tree.leaves(params, is_leaf=is_hidden))):
        yield
        return
    message = (
        "optax.masked or optax.partition hides some parameters from estimate_gradients, so the "
        "loss gets MaskedNode in their place. Put estimate_gradients first in the chain, outside "
        "that wrapper, and choose its leaves with estimate_gradients(mask=...)."
    )
    try:
        yield
    except Exception as error:
        raise TypeError(message) from error
    warnings.warn(message, stacklevel=4)


def check_structure(incoming: PyTree, outgoing: PyTree) -> None:
    """Raise if a wrapper is about to fail because gradients came in as `None`."""
    if len(jax.tree.leaves(incoming)) == len(jax.tree.leaves(outgoing)):
        return
    # The wrapper fails only after this link has returned, so nothing but the stack shows it.
    for frame, _ in traceback.walk_stack(None):
        wrapper = frame.f_code.co_qualname.partition(".")[0]
        if wrapper in _CONDITIONAL and frame.f_globals["__name__"].startswith("optax."):
            raise TypeError(
                f"optax.{wrapper} around estimate_gradients needs incoming gradients with the "
                "structure of the parameters. Pass optax.tree.zeros_like(params) in place of None, "
                f"or wrap only the later links: chain(estimate_gradients(...), {wrapper}(...))."
            )
