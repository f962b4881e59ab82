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

import jax
import jax.numpy as jnp
from jax import lax

from randjax.drivers.compiled.dependence import equation_flags, loop_operands
from randjax.drivers.compiled.lane_rules import RULES, Value, bind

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
        inputs = [_moved(value, 0, -1) for value in _values(constants, flags)]
        results = None
        if _largest_array(traced.jaxpr) <= _LARGEST_ARRAY:
            try:
                results = _interpret(traced.jaxpr, inputs, [], seeds)
            except Exception:
                # A later JAX may spell an operation differently. That must only cost speed.
                _LOG.info("Batching with the seeds first instead.", exc_info=True)
        results = results or _vmap(plain, inputs)
        return [_moved(value, -1, 0).array for value in results], _flags(results)

    run: Any = plain
    if jax.default_backend() == "cpu" and not traced.effects:
        run = jax.custom_batching.custom_vmap(plain)
        run.def_vmap(rule)
    results = run(*lax.stop_gradient(traced.consts))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _largest_array(jaxpr: Any) -> int:
    sizes = [getattr(out.aval, "size", 0) for eqn in jaxpr.eqns for out in eqn.outvars]
    parameters = jax.tree.leaves([equation.params for equation in jaxpr.eqns])
    inner = (getattr(item, "jaxpr", item) for item in parameters)
    return max([0, *sizes, *(_largest_array(item) for item in inner if hasattr(item, "eqns"))])


def _moved(value: Value, source: int, destination: int) -> Value:
    return Value(jnp.moveaxis(value.array, source, destination), True) if value.batched else value


def _flags(values: Sequence[Value]) -> list[bool]:
    return [value.batched for value in values]


def _values(arrays: Sequence[Any], flags: Sequence[bool]) -> list[Value]:
    return [Value(*pair) for pair in zip(arrays, flags, strict=True)]


def _arrays(values: Sequence[Value], flags: Sequence[bool], seeds: int) -> list[Any]:
    """The arrays, with the seeds' axis added where `flags` ask for one."""
    pairs = zip(values, flags, strict=True)
    return [value.spread(seeds) if flag else value.array for value, flag in pairs]


def _interpret(jaxpr: Any, constants: list[Value], inputs: list[Value], seeds: int) -> list[Value]:
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], constants + inputs, strict=True))

    def read(atom: Any) -> Value:
        return Value(atom.val, False) if hasattr(atom, "val") else known[atom]

    for equation in jaxpr.eqns:
        with equation.ctx.manager:
            results = _apply(equation, list(map(read, equation.invars)), seeds)
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _call(closed: Any, inputs: list[Value], seeds: int) -> list[Value]:
    return _interpret(closed.jaxpr, [Value(item, False) for item in closed.consts], inputs, seeds)


def _apply(equation: Any, operands: list[Value], seeds: int) -> list[Value]:
    def listed(result: Any) -> list[Any]:
        return list(result) if equation.primitive.multiple_results else [result]

    name = equation.primitive.name
    if not any(_flags(operands)):
        results = listed(bind(equation, *(value.array for value in operands)))
        return [Value(array, False) for array in results]
    if name in _CONTROL_FLOW:
        return _CONTROL_FLOW[name](equation, operands, seeds)
    result = RULES[name](equation, operands, seeds) if name in RULES else None
    if result is not None:
        return [Value(array, True) for array in listed(result)]
    return _vmap(lambda *arrays: listed(bind(equation, *arrays)), operands)


def _vmap(fn: Callable[..., list[Any]], operands: list[Value]) -> list[Value]:
    """`jax.vmap` along last axes. Results that are the same for all seeds stay unbatched."""
    flags: list[bool] = []

    @jax.custom_batching.custom_vmap
    def note(results: list[Any], anchor: Any) -> None:
        return None

    @note.def_vmap
    def _(seeds: int, batched: Any, results: list[Any], anchor: Any) -> tuple[None, None]:
        flags.extend(batched[0])
        return None, None

    def apart(*arrays: Any) -> tuple[list[Any], list[Any]]:
        results = fn(*arrays)
        if len(results) == 1:
            flags.append(True)
        else:
            note(results, arrays[_flags(operands).index(True)])
        pairs = list(zip(results, flags, strict=True))
        return [a for a, flag in pairs if flag], [a for a, flag in pairs if not flag]

    axes = tuple(-1 if value.batched else None for value in operands)
    parts = jax.vmap(apart, axes, (-1, None))(*(value.array for value in operands))
    batched, shared = map(iter, parts)
    return [Value(next(batched if flag else shared), flag) for flag in flags]


def _choose(index: Value, cases: Sequence[Value], seeds: int) -> Value:
    """For each seed, the case that its index names."""
    if all(case.array is cases[0].array for case in cases):
        return cases[0]
    spread = (case.spread(seeds) for case in cases)
    return Value(lax.select_n(index.spread(seeds, cases[0].shape), *spread), True)


def _cond(equation: Any, operands: list[Value], seeds: int) -> list[Value]:
    index, *inputs = operands
    branches = [
        functools.partial(_call, branch, inputs, seeds) for branch in equation.params["branches"]
    ]
    if index.batched:
        outcomes = zip(*(branch() for branch in branches), strict=True)
        return [_choose(index, cases, seeds) for cases in outcomes]
    flags = equation_flags(equation, _flags(operands))

    def run(branch: Callable[[], list[Value]]) -> list[Any]:
        return _arrays(branch(), flags, seeds)

    return _values(lax.switch(index.array, [functools.partial(run, b) for b in branches]), flags)


def _while(equation: Any, operands: list[Value], seeds: int) -> list[Value]:
    params, flags = equation.params, equation_flags(equation, _flags(operands))
    test_constants, body_constants, start = loop_operands(params, operands)

    def test(state: list[Value]) -> Value:
        return _call(params["cond_jaxpr"], test_constants + state, seeds)[0]

    def body(state: list[Value]) -> list[Value]:
        stepped, goes_on = _call(params["body_jaxpr"], body_constants + state, seeds), test(state)
        if not goes_on.batched:
            return stepped
        return [_choose(goes_on, pair, seeds) for pair in zip(state, stepped, strict=True)]

    end = lax.while_loop(
        lambda arrays: jnp.any(test(_values(arrays, flags)).array),
        lambda arrays: _arrays(body(_values(arrays, flags)), flags, seeds),
        _arrays(start, flags, seeds),
    )
    return _values(end, flags)


_CONTROL_FLOW: dict[str, Callable[[Any, list[Value], int], list[Value]]] = {
    "cond": _cond,
    "custom_jvp_call": lambda equation, *rest: _call(equation.params["call_jaxpr"], *rest),
    "jit": lambda equation, *rest: _call(equation.params["jaxpr"], *rest),
    "while": _while,
}
