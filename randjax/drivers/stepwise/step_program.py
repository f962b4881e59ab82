"""A method's step, and any pieces of its update, as programs from a buffer to the next.

They do not depend on the objective, so they are compiled once and kept.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from randjax.cache.drafts import Draft, draft
from randjax.cache.memory import remembered
from randjax.compiler.one_kernel import as_one_kernel, fits_one_kernel
from randjax.compiler.options import quick_options
from randjax.compiler.packing import pack
from randjax.core import transitions
from randjax.core.trees import cast_floats
from randjax.drivers.stepwise.buffer import Buffer, Parts, Recipe, Words, phases_of, words_spec

_MOST_WORDS_IN_ONE_KERNEL = 2048
_MOST_WORDS_IN_A_SMALL_STEP = 2**16


def build_step(recipe: Recipe) -> Draft:
    """What follows any pieces: it takes the batch's values, and proposes the next."""
    buffer = remembered(Buffer, recipe)
    at = buffer.at

    def absorb(words: Words, values: Words) -> Words:
        plan, before = buffer.restore(words)
        news = buffer.batch(words, plan), values.view(buffer.dtype)
        rest = (lambda state, *_: state) if len(phases_of(plan, before)) > 1 else None
        after, _ = transitions.absorb(plan.algorithm, before, *news, rest)
        stretches = recipe.repack_state(words[at.state], before, after)
        return jnp.concatenate([words[at.entry], *stretches])

    def look(words: Words, values: Words) -> Words:
        plan, state = buffer.restore(words)
        return jnp.concatenate([pack(plan.checkpoint(state), buffer.specs.entry), words[at.state]])

    def step(words: Words, values: Words) -> Words:
        later = jax.lax.cond(words[at.awaits_values.start] != 0, absorb, look, words, values)
        state_words = later[at.entry.stop - at.entry.start :]
        return jnp.concatenate([buffer.propose(words[at.plan], state_words), later, words[at.plan]])

    return _draft(step, buffer)


def build_piece(recipe: Recipe, number: int) -> Draft:
    """A piece of the update. It changes only the method's state, and which piece is due."""
    buffer = remembered(Buffer, recipe)
    at = buffer.at

    def piece(words: Words, values: Words) -> Words:
        plan, before = buffer.restore(words)
        _, *news = transitions.tidy(before, buffer.batch(words, plan), values.view(buffer.dtype))
        task = before.task.replace(phases=(list(phases_of(plan, before))[number - 1],))
        update: Any = cast_floats(plan.algorithm, task.dtype).update
        method, following = update(before.method, *news, task), 0
        method = transitions.conform(before.method, method, plan.algorithm, "update")
        after = dataclasses.replace(before, method=method)
        head = pack(following, buffer.specs.piece), words[at.piece.stop : at.state.start]
        stretches = recipe.repack_state(words[at.state], before, after)
        return jnp.concatenate([*head, *stretches, words[at.plan]])

    return _draft(piece, buffer)


def is_small(at: Parts[slice]) -> bool:
    """Whether a step with this buffer spends more on calling its kernels than within them."""
    return at.plan.stop <= _MOST_WORDS_IN_A_SMALL_STEP


def _draft(program: Callable[[Words, Words], Words], buffer: Buffer) -> Draft:
    """A function of the buffer and the batch's values. Its facts are the buffer's parts."""
    length = buffer.at.plan.stop
    arguments = words_spec(length), words_spec(buffer.size * buffer.dtype.itemsize // 4)
    jitted = jax.jit(program)
    plain = draft(jitted, *arguments)
    options = quick_options(plain.text) if is_small(buffer.at) else None
    if length > _MOST_WORDS_IN_ONE_KERNEL or not fits_one_kernel(plain.text):
        return plain._replace(facts=buffer.at, options=options)
    whole = draft(as_one_kernel(jitted), *arguments)
    return whole._replace(facts=buffer.at, options=options, fallback=plain.lowered)
