"""What it takes for a compiled program to survive being stored and loaded."""

import functools
import uuid
from typing import Any

import jax
from jax.extend.mlir import ir
from jax.extend.mlir.passmanager import PassManager


def prepare(lowered: jax.stages.Lowered) -> None:
    """Change a lowered program, in place, so that it is fit to be stored once compiled."""
    module: Any = lowered.compiler_ir()
    # Each operation's Python stack is a third of a stored program, and slows its loading.
    PassManager.parse("builtin.module(strip-debuginfo)", module.context).run(module.operation)
    # A program that comes from JAX's own persistent cache is serialised without its machine code.
    # A name that is new each time keeps it from being found there.
    if jax.config.values["jax_compilation_cache_dir"]:
        name = ir.StringAttr.get(f"program_{uuid.uuid4().hex}", module.context)
        module.operation.attributes["sym_name"] = name


@functools.cache
def link_lapack() -> None:
    """JAX finds LAPACK when it first lowers a call to it. Without that, a loaded call crashes."""
    factorise = functools.partial(jax.lax.linalg.cholesky, symmetrize_input=False)
    jax.jit(factorise).lower(jax.ShapeDtypeStruct((2, 2), "float32"))
