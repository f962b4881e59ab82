"""Which values of a traced program differ between seeds, found without running it."""

from typing import Any


def result_flags(closed: Any, flags: list[bool]) -> list[bool]:
    """For each result of a program, whether it depends on an input whose flag is set."""
    jaxpr = closed.jaxpr
    varying = {id(var) for var, flag in zip(jaxpr.invars, flags, strict=True) if flag}
    for equation in jaxpr.eqns:
        operands = [id(atom) in varying for atom in equation.invars]
        if any(operands):
            results = zip(equation.outvars, equation_flags(equation, operands), strict=True)
            varying.update(id(var) for var, flag in results if flag)
    return [id(atom) in varying for atom in jaxpr.outvars]


def equation_flags(equation: Any, flags: list[bool]) -> list[bool]:
    """The same for one equation. Where it cannot tell, it says that a result varies."""
    name, params = equation.primitive.name, equation.params
    if name == "jit":
        return result_flags(params["jaxpr"], flags)
    if name == "cond" and not flags[0]:
        branches = (result_flags(branch, flags[1:]) for branch in params["branches"])
        return [any(column) for column in zip(*branches, strict=True)]
    if name == "while":
        test_flags, body_flags, state = loop_operands(params, flags)
        while not result_flags(params["cond_jaxpr"], test_flags + state)[0]:
            stepped = result_flags(params["body_jaxpr"], body_flags + state)
            wider = [old or new for old, new in zip(state, stepped, strict=True)]
            if wider == state:
                return state
            state = wider
    return [True] * len(equation.outvars)


def loop_operands(params: Any, operands: list[Any]) -> tuple[list[Any], list[Any], list[Any]]:
    """A while loop's operands: the test's constants, the body's, and the state."""
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    return operands[:first], operands[first:second], operands[second:]
