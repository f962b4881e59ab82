"""Which values of a traced program differ between seeds, found without running it.

The answer must be that of `jax.vmap`, and never merely on the safe side. Libraries count on a
value staying shared: `equinox.error_if` would raise if its branch were taken seed by seed.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax

from randjax.compiler.batcher.lane_rules import RULES, Value, bind

_CALL = "name inline keep_unused donated_invars ctx_mesh compiler_options_kvs"
_PLACEMENT = "in_shardings out_shardings in_layouts out_layouts"
# The operations that hold programs which we batch ourselves, with their known parameters.
_CONTROL_FLOW = {
    "cond": "branches",
    "custom_jvp_call": "call_jaxpr jvp_jaxpr_fun num_consts symbolic_zeros",
    "jit": f"jaxpr {_CALL} {_PLACEMENT}",
    "while": "body_jaxpr body_nconsts cond_jaxpr cond_nconsts",
}


def control_flow(equation: Any) -> str | None:
    """The kind of control flow that an equation is, "call", "cond" or "while", if we know it."""
    name = equation.primitive.name
    if name not in _CONTROL_FLOW or not set(equation.params) <= set(_CONTROL_FLOW[name].split()):
        return None
    return name if name in ("cond", "while") else "call"


def is_barrier(equation: Any) -> bool:
    """Whether an equation hands on each operand as it is."""
    return equation.primitive.name == "optimization_barrier" and not equation.params


def callee(equation: Any) -> Any:
    """The program of a call."""
    return equation.params["jaxpr" if "jaxpr" in equation.params else "call_jaxpr"]


def loop_operands(params: Any, operands: list[Any]) -> tuple[list[Any], list[Any], list[Any]]:
    """A while loop's operands: the test's constants, the body's, and the state."""
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    return operands[:first], operands[first:second], operands[second:]


def flags_of(values: Sequence[Value]) -> list[bool]:
    return [value.batched for value in values]


def values_of(arrays: Sequence[Any], flags: Sequence[bool]) -> list[Value]:
    return [Value(*pair) for pair in zip(arrays, flags, strict=True)]


def vmap_last(fn: Callable[..., list[Any]], operands: list[Value]) -> list[Value]:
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
        note(results, arrays[flags_of(operands).index(True)])
        pairs = list(zip(results, flags, strict=True))
        return [a for a, flag in pairs if flag], [a for a, flag in pairs if not flag]

    axes = tuple(-1 if value.batched else None for value in operands)
    parts = jax.vmap(apart, axes, (-1, None))(*(value.array for value in operands))
    batched, shared = map(iter, parts)
    return [Value(next(batched if flag else shared), flag) for flag in flags]


def vmap_equation(equation: Any, operands: list[Value]) -> list[Value]:
    """One equation, batched by JAX's own rule."""
    return vmap_last(lambda *arrays: listed(equation, bind(equation, *arrays)), operands)


def listed(equation: Any, result: Any) -> list[Any]:
    return list(result) if equation.primitive.multiple_results else [result]


class Dependence:
    """Answers for the equations of one program, each worked out once."""

    def __init__(self, seeds: int) -> None:
        self._seeds = seeds
        self._known: dict[tuple[int, tuple[bool, ...]], list[bool]] = {}

    def of(self, equation: Any, flags: list[bool]) -> list[bool]:
        """For each result, whether it varies when the flagged operands do."""
        if equation.primitive.name in RULES:
            return [True] * len(equation.outvars)
        if is_barrier(equation):
            return flags
        question = id(equation), tuple(flags)
        if question not in self._known:
            self._known[question] = self._work_out(equation, flags)
        return self._known[question]

    def _of_program(self, closed: Any, flags: list[bool]) -> list[bool]:
        jaxpr = closed.jaxpr
        varying = {id(var) for var, flag in zip(jaxpr.invars, flags, strict=True) if flag}
        for equation in jaxpr.eqns:
            operands = [id(atom) in varying for atom in equation.invars]
            if any(operands):
                results = zip(equation.outvars, self.of(equation, operands), strict=True)
                varying.update(id(var) for var, flag in results if flag)
        return [id(atom) in varying for atom in jaxpr.outvars]

    def _work_out(self, equation: Any, flags: list[bool]) -> list[bool]:
        kind, params = control_flow(equation), equation.params
        if kind is None:
            return self._ask_jax(equation, flags)
        if kind == "call":
            return self._of_program(callee(equation), flags)
        if kind == "cond" and not flags[0]:
            branches = (self._of_program(branch, flags[1:]) for branch in params["branches"])
            return [any(column) for column in zip(*branches, strict=True)]
        if kind == "while":
            test_flags, body_flags, state = loop_operands(params, flags)
            while not self._of_program(params["cond_jaxpr"], test_flags + state)[0]:
                stepped = self._of_program(params["body_jaxpr"], body_flags + state)
                wider = [old or new for old, new in zip(state, stepped, strict=True)]
                if wider == state:
                    return state
                state = wider
        return [True] * len(equation.outvars)

    def _ask_jax(self, equation: Any, flags: list[bool]) -> list[bool]:
        found: list[bool] = []

        def batch(*arrays: Any) -> None:
            found.extend(flags_of(vmap_equation(equation, values_of(arrays, flags))))

        specs = (
            jax.ShapeDtypeStruct((*atom.aval.shape, *[self._seeds] * flag), atom.aval.dtype)
            for atom, flag in zip(equation.invars, flags, strict=True)
        )
        jax.eval_shape(batch, *specs)
        return found
