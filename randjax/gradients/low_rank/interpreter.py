"""Run a traced loss on weights whose perturbations are kept apart for as long as possible.

The method is that of JAX's guide to custom interpreters. Quax dispatches on array types to the
same end, but it builds on JAX's private modules.
"""

import dataclasses
import logging
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.interpreters.partial_eval import dce_jaxpr

from randjax.gradients import programs
from randjax.gradients.low_rank import products
from randjax.gradients.low_rank.perturbed import Perturbed, bind
from randjax.gradients.low_rank.views import VIEWS

_LOG = logging.getLogger(__name__)

# Operations that only run a program, and the parameter that holds it.
_CALLS = {
    "checkpoint": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "jit": "jaxpr",
    "remat2": "jaxpr",
}
_PRODUCTS: dict[str, Callable[..., Any]] = {
    "dot_general": products.dot_general,
    "gather": products.gather,
}


@dataclasses.dataclass
class Interpreter:
    """Runs programs, and notes in `copied` the leaves that it had to perturb densely."""

    copied: set[int] = dataclasses.field(default_factory=set)

    def evaluate(self, fn: Callable[..., Any], *args: Any) -> Any:
        """`fn(*args)`, one array, where some leaves of `args` are `Perturbed`."""
        inputs, structure = jax.tree.flatten(args, is_leaf=_is_perturbed)
        traced = jax.make_jaxpr(lambda *arrays: fn(*jax.tree.unflatten(structure, arrays)))(
            *(value.base if _is_perturbed(value) else value for value in inputs)
        )
        # What only feeds `aux`, or a model's unused new state, must not count as a copy.
        jaxpr, _ = dce_jaxpr(traced.jaxpr, [True], instantiate=True)
        return self._dense(self._run(jaxpr, traced.consts, inputs))[0]

    def _run(self, jaxpr: Any, constants: Sequence[Any], inputs: Sequence[Any]) -> list[Any]:
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

        def read(atom: Any) -> Any:
            return atom.val if hasattr(atom, "val") else known[atom]

        for equation in jaxpr.eqns:
            with equation.ctx.manager:
                results = self._apply(equation, list(map(read, equation.invars)))
            known.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _call(self, program: Any, inputs: Sequence[Any]) -> list[Any]:
        return self._run(getattr(program, "jaxpr", program), getattr(program, "consts", ()), inputs)

    def _dense(self, values: Sequence[Any]) -> list[Any]:
        self.copied.update(*(value.sources for value in values if _is_perturbed(value)))
        return [value.dense() if _is_perturbed(value) else value for value in values]

    def _apply(self, equation: Any, operands: list[Any]) -> list[Any]:
        if any(map(_is_perturbed, operands)):
            try:
                if (results := self._apply_rule(equation, operands)) is not None:
                    return results
            except Exception:
                # A later JAX may spell an operation differently. That must only cost speed.
                _LOG.info("Perturbing the operands of %s densely.", equation, exc_info=True)
        return _listed(bind(equation, *self._dense(operands)))

    def _apply_rule(self, equation: Any, operands: list[Any]) -> list[Any] | None:
        name = equation.primitive.name
        if name in _CALLS:
            return self._call(equation.params[_CALLS[name]], operands)
        if rule := {"cond": self._cond, "scan": self._scan, "while": self._while}.get(name):
            return rule(equation, operands)
        if name == "dot_general" and all(map(_is_perturbed, operands)):
            smaller = int(operands[1].base.size < operands[0].base.size)
            (operands[smaller],) = self._dense([operands[smaller]])
        if name in _PRODUCTS:
            result = _PRODUCTS[name](equation, *operands)
            return None if result is None else [result]
        if name not in VIEWS or (views := VIEWS[name](equation, *operands)) is None:
            return None
        source = next(filter(_is_perturbed, operands))
        if any(_has_lost_its_factors(view, source) for view in _listed(views)):
            return None
        return [_looked_up(view, source) for view in _listed(views)]

    def _cond(self, equation: Any, operands: list[Any]) -> list[Any] | None:
        """Run every branch, as `vmap` would, which however would copy the weights for each."""
        branches = equation.params["branches"]
        if not all(map(programs.is_safe_to_run, branches)):
            return None
        index, *inputs = operands
        outcomes = [self._dense(self._call(branch, inputs)) for branch in branches]
        return [lax.select_n(index, *cases) for cases in zip(*outcomes, strict=True)]

    def _while(self, equation: Any, operands: list[Any]) -> list[Any]:
        params = equation.params
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        return lax.while_loop(
            lambda state: self._call(params["cond_jaxpr"], operands[:first] + state)[0],
            lambda state: self._dense(
                self._call(params["body_jaxpr"], operands[first:second] + state)
            ),
            self._dense(operands[second:]),
        )

    def _scan(self, equation: Any, operands: list[Any]) -> list[Any]:
        params = equation.params
        body = params["jaxpr"]
        # JAX's versions count the groups in different ways, but only scanned values gain an axis.
        first_scanned = _same_ndim(equation.invars, body.in_avals)
        carried = _same_ndim(equation.outvars, body.out_avals)
        constants, scanned = operands[: first_scanned - carried], operands[first_scanned:]

        def step(state: list[Any], item: tuple[Any, list[Any]]) -> tuple[list[Any], list[Any]]:
            number, rows = item
            rows = [
                _layer(whole, row, number) if _is_perturbed(whole) else row
                for whole, row in zip(scanned, rows, strict=True)
            ]
            results = self._dense(self._call(body, constants + state + rows))
            return results[:carried], results[carried:]

        bases = [whole.base if _is_perturbed(whole) else whole for whole in scanned]
        state, stacked = lax.scan(
            step,
            self._dense(operands[len(constants) : first_scanned]),
            (jnp.arange(params["length"]), bases),
            reverse=params["reverse"],
            unroll=params["unroll"],
        )
        return state + stacked


def _is_perturbed(value: Any) -> bool:
    return isinstance(value, Perturbed)


def _listed(result: Any) -> list[Any]:
    return list(result) if isinstance(result, list | tuple) else [result]


def _same_ndim(atoms: Sequence[Any], avals: Sequence[Any]) -> int:
    pairs = zip(atoms, avals, strict=True)
    return sum(getattr(atom.aval, "ndim", 0) == getattr(aval, "ndim", 0) for atom, aval in pairs)


def _is_matrix(weight: Perturbed) -> bool:
    return sum(length > 1 for length in weight.base.shape) > 1


def _has_lost_its_factors(view: Perturbed, source: Perturbed) -> bool:
    """Whether a factor is now as large as the whole, as when a matrix is flattened."""
    is_whole = any(factor.shape[1:] == view.base.shape for factor in view.factors)
    return is_whole and _is_matrix(source) and view.base.size >= source.base.size


def _looked_up(view: Perturbed, source: Perturbed) -> Any:
    """A single row is an embedding or a bias: an ordinary array, but no copy of its leaf."""
    is_row = view.base.size < source.base.size and not _is_matrix(view)
    return view.dense() if is_row else view


def _layer(stack: Perturbed, base: Any, number: Any) -> Any:
    """One step's part of a scanned weight."""
    factors = [lax.dynamic_index_in_dim(f, number, 1, keepdims=False) for f in stack.factors]
    return _looked_up(stack.replace(base, factors), stack)
