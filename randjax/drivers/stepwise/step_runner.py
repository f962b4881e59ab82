"""A step's programs, fetched ahead or when the run reaches them, and called in turn."""

import contextlib
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from randjax.cache.programs import CachedProgram, fetch, on_cpu
from randjax.compiler import blas
from randjax.drivers.stepwise.buffer import Parts, Recipe
from randjax.drivers.stepwise.step_program import build_piece, build_step, is_small


class StepRunner:
    """Takes a buffer and its batch's values to the next buffer.

    Args:
        ahead: The pieces to fetch at once. Each compiles while the next is traced.
    """

    def __init__(self, recipe: Recipe, ahead: Iterable[int]) -> None:
        self._recipe, self._wide = recipe, jax.enable_x64.value
        self._programs: dict[int, CachedProgram] = {}
        self._factorises = False
        for number in (*ahead, 0):
            self._program(number)
        self.at: Parts[slice] = self._program(0).facts

    @property
    def is_ready(self) -> bool:
        return all(program.is_ready for program in self._programs.values())

    def __call__(self, words: Any, values: Any, piece: int = 0) -> Any:
        step = self._programs[0].run
        if not piece and not self._factorises:
            return step(words, values)
        jax.block_until_ready(values)  # The objective keeps its threads.
        while True:
            change = self._program(piece).run if piece else None
            with blas.one_thread() if self._factorises else contextlib.nullcontext():
                words = change(words, values) if change else words
                # Another piece seldom follows, so the step does not wait to hear of one.
                stepped = step(words, values).block_until_ready()
            piece = piece and np.asarray(words).item(self.at.piece.start)
            if not piece:
                return stepped

    def _program(self, number: int) -> CachedProgram:
        if number not in self._programs:
            source = (build_piece, self._recipe, number) if number else (build_step, self._recipe)
            with jax.enable_x64(self._wide), on_cpu():
                self._programs[number] = program = fetch(*source)
            self._factorises |= program.calls_lapack and is_small(program.facts)
        return self._programs[number]
