"""A JAX objective as a program of its own, which reads a batch from the step's buffer."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from randjax.cache.forms import Form, specs_of, take_apart
from randjax.cache.functions import trace_function
from randjax.cache.memory import remembered
from randjax.compiler.batcher.varying import mesh_of
from randjax.compiler.options import is_light
from randjax.compiler.packing import count_words, pack, unpack
from randjax.core.evaluation import Rows, evaluate_rows
from randjax.drivers.stepwise.buffer import Parts, Words, words_spec
from randjax.objectives.objective import Objective
from randjax.variables.layout import Layout


class ObjectiveProgram:
    """It is traced in each plain call, since an objective may read anything while it is traced."""

    def __init__(self, objective: Objective, layout: Layout) -> None:
        self._form, self._arrays = take_apart((objective, layout))
        self._specs = specs_of(self._arrays)

    def stands_alone(self) -> bool:
        """Whether it has no side effects, and closes over nothing that is sharded."""
        return remembered(_stands_alone, self._form, self._specs)

    def compile(self, at: Parts[slice], sign: int) -> Callable[[Any], Words]:
        """The function from a buffer with these parts to its batch's minimised values."""
        batch = at.mask.stop - at.mask.start, at.streams.stop > at.streams.start
        place = at.rows.start, at.plan.stop
        run = remembered(_compile, self._form, self._specs, sign, batch, place)
        arrays = jax.device_put(self._arrays)
        return lambda words: run(words, *arrays)[0]


def _stands_alone(form: Form, specs: tuple[Any, ...]) -> bool:
    like = _rows_spec(form.fill(specs)[1], 1, False)
    evaluate = functools.partial(_values, form, like, 1, 0)
    traced = jax.make_jaxpr(evaluate)(words_spec(count_words(like)), *specs)
    return not traced.effects and mesh_of(traced.consts) is None


def _compile(
    form: Form, specs: tuple[Any, ...], sign: int, batch: tuple[int, bool], place: tuple[int, int]
) -> Callable[..., list[Words]]:
    (size, streamed), (start, length) = batch, place
    like = _rows_spec(form.fill(specs)[1], size, streamed)
    evaluate = functools.partial(_values, form, like, sign, start)
    traced = trace_function(evaluate, words_spec(length), *specs)
    return traced.compile(quickly=is_light(traced.trace.jaxpr))


def _values(form: Form, like: Rows, sign: int, start: int, words: Words, *arrays: Any) -> Words:
    objective, layout = form.fill(arrays)
    values = evaluate_rows(objective, layout, unpack(words[start:], like))
    return pack(values if sign > 0 else -values)


def _rows_spec(layout: Layout, size: int, streamed: bool) -> Rows:
    spec: Any = jax.ShapeDtypeStruct
    keys = spec((size,), jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32")).dtype)
    points = spec((size, layout.dim), layout.dtype)
    return Rows(points, keys, spec((size,), np.int32), keys if streamed else None)
