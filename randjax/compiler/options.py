"""How hard the compiler should try. Most of its time goes on code that runs for microseconds."""

import functools
import math
import re
from typing import Any

import jax

_UNOPTIMISED: dict[str, Any] = {"xla_backend_optimization_level": 0}
# They take a third less time to compile. JAX 0.12 no longer has them.
_OLD_EMITTERS = {"xla_cpu_use_fusion_emitters": False}
# Handing a small sum or product to the YNNPACK library costs more than it saves.
_OWN_KERNELS = {"xla_cpu_experimental_ynn_fusion_type": ""}
_MOST_ELEMENTS = 8192
_WIDE = {"xla_cpu_prefer_vector_width": 512}


def compile_quickly(lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    """Compile up to three times as fast, unless large arrays would make the code too slow."""
    shapes = set(re.findall(r"tensor<((?:\d+x)+)", lowered.as_text()))
    if any(math.prod(map(int, shape[:-1].split("x"))) > _MOST_ELEMENTS for shape in shapes):
        return _compile(lowered, _OLD_EMITTERS | _OWN_KERNELS)
    return _compile(lowered, _UNOPTIMISED | _OLD_EMITTERS | _OWN_KERNELS)


def compile_for_seeds(lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    """Compile a loop over many seeds, which fill the widest vectors that the processor has."""
    return _compile(lowered, _WIDE | _OLD_EMITTERS)


def _compile(lowered: jax.stages.Lowered, options: dict[str, Any]) -> jax.stages.Compiled:
    """Compile with those of the options that this version of JAX has."""
    while options := {name: options[name] for name in options if name not in _refused()}:
        try:
            return lowered.compile(options)
        except jax.errors.JaxRuntimeError as error:
            unknown = re.search(r"No such compile option: '(\w+)'", str(error))
            if unknown is None or unknown[1] not in options:
                break
            _refused().add(unknown[1])
    return lowered.compile()


@functools.cache
def _refused() -> set[str]:
    """The options that this version of JAX has turned out not to have."""
    return set()


def work(jaxpr: Any) -> float:
    """Roughly how many numbers a traced program handles. A loop of unknown length has no bound."""
    total = 0.0
    for equation in jaxpr.eqns:
        if equation.primitive.name == "while":
            return math.inf
        inner = (getattr(item, "jaxpr", item) for item in jax.tree.leaves(equation.params))
        calls = [work(item) for item in inner if hasattr(item, "eqns")]
        sizes = (getattr(atom.aval, "size", 1) for atom in [*equation.invars, *equation.outvars])
        total += sum(calls) * equation.params.get("length", 1) if calls else max(sizes, default=0)
    return total
