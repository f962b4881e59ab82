"""A method's step as a program from one buffer to the next. Each phase has its own.

No step depends on the objective, so each is compiled once and cached.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from randjax.cache.drafts import Draft, draft
from randjax.cache.memory import remembered
from randjax.compiler.one_kernel import as_one_kernel, fits_one_kernel
from randjax.compiler.options import quick_options
from randjax.compiler.packing import pack
from randjax.core import transitions
from randjax.drivers.stepwise.buffer import Buffer, Parts, Recipe, Words, words_spec

BLOCK_WIDTH = 16
_MOST_WORDS_IN_ONE_KERNEL = 2048
_MOST_WORDS_IN_A_SMALL_STEP = 2**16


def build_step(recipe: Recipe, phase: str | None) -> Draft:
    """The step of one phase, or of a method that has no phases."""
    buffer = remembered(Buffer, recipe)
    return _draft(functools.partial(step, buffer, phase), buffer, *_arguments(buffer))


def build_block_step(recipe: Recipe, phase: str | None) -> Draft:
    """The same for the first `count` of a block's buffers.

    A loop keeps the step's branches real ones, where `vmap` would take both for every run.
    """
    buffer = remembered(Buffer, recipe)

    def steps(block: Array, values: Array, count: Array) -> Array:
        def one(i: Array, block: Array) -> Array:
            return block.at[i].set(step(buffer, phase, block[i], values[i]))

        return jax.lax.fori_loop(0, count, one, block)

    rows = (jax.ShapeDtypeStruct((BLOCK_WIDTH, *it.shape), it.dtype) for it in _arguments(buffer))
    return _draft(steps, buffer, *rows, jax.ShapeDtypeStruct((), np.int32))


def step(buffer: Buffer, phase: str | None, words: Words, values: Words) -> Words:
    """Tell the method its batch's values, and propose the next batch.

    If the new state is in another phase, no batch is proposed. The buffer then names that phase,
    whose own program must be called to look at the state.
    """
    at, plan_words = buffer.at, words[buffer.at.plan]

    def tell(words: Words, values: Words) -> Words:
        plan, before = buffer.restore(words[at.plan], words[at.state], phase)
        batch = buffer.batch(words, plan, phase)
        after, _ = transitions.absorb(plan.algorithm, before, batch, values.view(buffer.dtype))
        stretches = buffer.recipe.repack_state(words[at.state], before, after)
        return jnp.concatenate([words[at.entry], *stretches])

    def look(words: Words, values: Words) -> Words:
        plan, state = buffer.restore(words[at.plan], words[at.state], phase)
        return jnp.concatenate([pack(plan.entry(state), buffer.specs.entry), words[at.state]])

    later = jax.lax.cond(words[at.awaits_values.start] != 0, tell, look, words, values)
    state_words = later[at.entry.stop - at.entry.start :]
    if phase is None:
        place, shown = words[at.phase], buffer.propose(plan_words, state_words, None)
    else:
        plan, state = buffer.restore(plan_words, state_words, None)
        names, now = transitions.phase_of(plan.algorithm, state)
        place, stale = pack(now), words[at.phase.stop : at.entry.start]
        propose = functools.partial(buffer.propose, plan_words, state_words, phase)
        shown = jax.lax.cond(now == names.index(phase), propose, lambda: stale)
    return jnp.concatenate([place, shown, later, plan_words])


def is_small(at: Parts[slice]) -> bool:
    """Whether a step with this buffer spends more on calling its kernels than within them."""
    return at.plan.stop <= _MOST_WORDS_IN_A_SMALL_STEP


def _arguments(buffer: Buffer) -> tuple[jax.ShapeDtypeStruct, ...]:
    """The forms of a buffer and of its batch's values."""
    return words_spec(buffer.at.plan.stop), words_spec(buffer.size * buffer.dtype.itemsize // 4)


def _draft(program: Callable[..., Array], buffer: Buffer, *arguments: Any) -> Draft:
    """Lower a step. Its facts are the places of the buffer's parts."""
    length = buffer.at.plan.stop
    jitted = jax.jit(program)
    plain = draft(jitted, *arguments)
    options = quick_options(plain.text) if is_small(buffer.at) else None
    if length > _MOST_WORDS_IN_ONE_KERNEL or not fits_one_kernel(plain.text):
        return plain._replace(facts=buffer.at, options=options)
    whole = draft(as_one_kernel(jitted), *arguments)
    return whole._replace(facts=buffer.at, options=options, fallback=plain.lowered)
