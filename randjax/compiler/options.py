"""How hard the compiler should try. Most of its time goes on code that runs for microseconds."""

import functools
import math
import re
from typing import Any

import jax

Options = dict[str, Any]

# For tiny runs, optimising the machine code costs far more than it saves.
UNOPTIMISED: Options = {"xla_backend_optimization_level": 0}
# XLA's older code generator takes a third less time to compile. JAX 0.12 no longer has it.
_OLD_EMITTERS: Options = {"xla_cpu_use_fusion_emitters": False}
# Handing a small sum or product to the YNNPACK library costs more than it saves.
_OWN_KERNELS: Options = {"xla_cpu_experimental_ynn_fusion_type": ""}
_MOST_ELEMENTS_UNOPTIMISED = 8192
_MOST_WORK_UNOPTIMISED = 20_000

# A loop over many seeds fills the widest vectors that the processor has.
FOR_SEEDS: Options = {"xla_cpu_prefer_vector_width": 512} | _OLD_EMITTERS


def quick_options(text: str) -> Options:
    """Compile this lowered program up to three times as fast. Large arrays are still optimised."""
    shapes = set(re.findall(r"tensor<((?:\d+x)+)", text))
    largest = max((math.prod(map(int, shape[:-1].split("x"))) for shape in shapes), default=1)
    is_small = largest <= _MOST_ELEMENTS_UNOPTIMISED
    return (UNOPTIMISED if is_small else {}) | _OLD_EMITTERS | _OWN_KERNELS


def compile_with(lowered: jax.stages.Lowered, options: Options) -> jax.stages.Compiled:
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


def is_light(jaxpr: Any) -> bool:
    """Whether a traced program, even unoptimised, takes about as long as a call from Python."""
    return work(jaxpr) <= _MOST_WORK_UNOPTIMISED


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
