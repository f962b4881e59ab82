"""Batching with the seeds on the last axis, which is several times faster on a CPU.

`jax.vmap` puts the seeds first, so the innermost loop of each kernel is as short as the dimension
and leaves the vector lanes idle. Transposing at the edges does not help, because XLA lays arrays
out to suit the operations between. So this module walks the traced program, as in JAX's guide to
custom interpreters, and batches each operation itself.
"""

import functools
import logging
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from randjax.checks.switches import is_on
from randjax.compiler.batcher.dependence import (
    Dependence,
    callee,
    control_flow,
    flags_of,
    is_barrier,
    listed,
    loop_operands,
    values_of,
    vmap_equation,
    vmap_last,
)
from randjax.compiler.batcher.lane_rules import RULES, Value, bind
from randjax.compiler.devices import targets_cpu

T = TypeVar("T")
_LOG = logging.getLogger(__name__)

# Larger arrays fill the lanes by themselves. The choice ignores the number of seeds, so that a
# seed's rounding does not depend on its company.
_LARGEST_ARRAY = 2048


def seeds_last(fn: Callable[[], T]) -> T:
    """Return `fn()`, a pytree of arrays. Under `vmap` on a CPU, put the seeds last within it.

    No gradient flows through it.
    """
    traced, shapes = jax.make_jaxpr(fn, return_shape=True)()

    # All that `fn` closes over, batched or not, is among the traced program's constants.
    def plain(*constants: Any) -> list[Any]:
        return jax.core.eval_jaxpr(traced.jaxpr, constants)

    def rule(seeds: int, flags: list[bool], *constants: Any) -> tuple[list[Any], list[bool]]:
        inputs = [_moved(value, 0, -1) for value in values_of(constants, flags)]
        results = None
        if _largest_array(traced.jaxpr) <= _LARGEST_ARRAY:
            try:
                results = _Batcher(seeds).interpret(traced.jaxpr, inputs)
            except Exception:
                # A later JAX may spell an operation differently. That must only cost speed.
                _LOG.info("Batching with the seeds first instead.", exc_info=True)
        results = results or vmap_last(plain, inputs)
        return [_moved(value, -1, 0).array for value in results], flags_of(results)

    run: Any = plain
    if is_on("RANDJAX_SEEDS_LAST") and targets_cpu() and not traced.effects:
        run = jax.custom_batching.custom_vmap(plain)
        run.def_vmap(rule)
    results = run(*map(_without_gradient, traced.consts))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _without_gradient(constant: Any) -> Any:
    """A mutable reference is no array, and passes as it is."""
    return lax.stop_gradient(constant) if eqx.is_inexact_array(constant) else constant


def _largest_array(jaxpr: Any) -> int:
    """The size of the largest array that is ours to batch. A `custom_vmap` batches its own."""
    sizes = [getattr(out.aval, "size", 0) for eqn in jaxpr.eqns for out in eqn.outvars]
    ours = (eqn for eqn in jaxpr.eqns if eqn.primitive.name != "custom_vmap_call")
    parameters = jax.tree.leaves([equation.params for equation in ours])
    inner = (getattr(item, "jaxpr", item) for item in parameters)
    return max([0, *sizes, *(_largest_array(item) for item in inner if hasattr(item, "eqns"))])


def _moved(value: Value, source: int, destination: int) -> Value:
    return Value(jnp.moveaxis(value.array, source, destination), True) if value.batched else value


class _Batcher:
    """Interprets a traced program on values whose last axis runs over the seeds."""

    def __init__(self, seeds: int) -> None:
        self._seeds = seeds
        self._dependence = Dependence(seeds)

    def interpret(self, jaxpr: Any, inputs: list[Value]) -> list[Value]:
        """The results of a program, given its constants and then its arguments."""
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

        def read(atom: Any) -> Value:
            return Value(atom.val, False) if hasattr(atom, "val") else known[atom]

        for equation in jaxpr.eqns:
            with equation.ctx.manager:
                results = self._apply(equation, list(map(read, equation.invars)))
            known.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _call(self, closed: Any, inputs: list[Value]) -> list[Value]:
        return self.interpret(closed.jaxpr, [Value(item, False) for item in closed.consts] + inputs)

    def _apply(self, equation: Any, operands: list[Value]) -> list[Value]:
        flags, arrays = flags_of(operands), [value.array for value in operands]
        if not any(flags):
            return [Value(array, False) for array in listed(equation, bind(equation, *arrays))]
        if is_barrier(equation):
            return values_of(bind(equation, *arrays), flags)
        match control_flow(equation):
            case "call":
                return self._call(callee(equation), operands)
            case "cond":
                return self._cond(equation, operands)
            case "while":
                return self._while(equation, operands)
        return self._by_rule(equation, operands) or vmap_equation(equation, operands)

    def _by_rule(self, equation: Any, operands: list[Value]) -> list[Value] | None:
        rule = RULES.get(equation.primitive.name)
        if rule is None or not rule.fits(equation):
            return None
        result = rule.apply(equation, operands, self._seeds)
        if result is None:
            return None
        arrays = listed(equation, result)
        expected = [((*out.aval.shape, self._seeds), out.aval.dtype) for out in equation.outvars]
        if [(array.shape, array.dtype) for array in arrays] != expected:
            raise TypeError(f"The rule for {equation.primitive} did not give {expected}.")
        return [Value(array, True) for array in arrays]

    def _arrays(self, values: Sequence[Value], flags: Sequence[bool]) -> list[Any]:
        """The arrays, with the seeds' axis added where `flags` ask for one."""
        pairs = list(zip(values, flags, strict=True))
        if any(value.batched and not flag for value, flag in pairs):
            raise TypeError("A value that was to be shared differs between seeds.")
        return [value.spread(self._seeds) if flag else value.array for value, flag in pairs]

    def _choose(self, index: Value, cases: Sequence[Value]) -> Value:
        """For each seed, the case that its index names."""
        if all(case.array is cases[0].array for case in cases):
            return cases[0]
        spread = (case.spread(self._seeds) for case in cases)
        return Value(lax.select_n(index.spread(self._seeds, cases[0].shape), *spread), True)

    def _cond(self, equation: Any, operands: list[Value]) -> list[Value]:
        (index, *inputs), branches = operands, equation.params["branches"]
        if index.batched:
            outcomes = zip(*(self._call(branch, inputs) for branch in branches), strict=True)
            return [self._choose(index, cases) for cases in outcomes]
        flags = self._dependence.of(equation, flags_of(operands))

        def run(branch: Any) -> list[Any]:
            return self._arrays(self._call(branch, inputs), flags)

        runs = [functools.partial(run, branch) for branch in branches]
        return values_of(lax.switch(index.array, runs), flags)

    def _while(self, equation: Any, operands: list[Value]) -> list[Value]:
        params, flags = equation.params, self._dependence.of(equation, flags_of(operands))
        test_constants, body_constants, start = loop_operands(params, operands)

        def test(state: list[Value]) -> Value:
            return self._call(params["cond_jaxpr"], test_constants + state)[0]

        def body(state: list[Value]) -> list[Value]:
            stepped, goes_on = self._call(params["body_jaxpr"], body_constants + state), test(state)
            if not goes_on.batched:
                return stepped
            return [self._choose(goes_on, pair) for pair in zip(state, stepped, strict=True)]

        end = lax.while_loop(
            lambda arrays: jnp.any(test(values_of(arrays, flags)).array),
            lambda arrays: self._arrays(body(values_of(arrays, flags)), flags),
            self._arrays(start, flags),
        )
        return values_of(end, flags)
