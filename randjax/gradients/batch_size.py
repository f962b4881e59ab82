"""How many probes to evaluate at once, read from the traced program of one."""

import logging
from collections.abc import Sequence
from typing import Any

import jax
from jax.extend.core import jaxpr_as_fun

from randjax.compiler.devices import targets_cpu
from randjax.gradients import programs

_LOG = logging.getLogger(__name__)

# The bytes that one operation may write for a whole batch: on a CPU, about what its cache holds.
_CPU_BYTES, _ACCELERATOR_BYTES = 2**21, 2**28
# Probes that share nothing save only each operation's overhead, which counts below this size.
_SMALL_PROBE_BYTES = 2**15
# A prime that is no likely length, so that it marks the arrays that have an axis of probes.
_TRIAL_BATCH = 1009
# On a CPU these call LAPACK, which gains nothing from a batch and can deadlock on one.
_FACTORISATIONS = {
    "cholesky",
    "eig",
    "eigh",
    "geqrf",
    "lu",
    "qr",
    "schur",
    "svd",
    "triangular_solve",
}


def largest_batch(probe: Any, *, shares_weights: bool) -> int:
    """The most probes that are worth running at once; 1 if a batch could change what they do."""
    if probe.effects:
        return 1
    numbers = jax.ShapeDtypeStruct((_TRIAL_BATCH,), "int32")
    try:
        batched = jax.make_jaxpr(jax.vmap(jaxpr_as_fun(probe)))(numbers)
    except Exception:
        _LOG.info("The loss cannot be batched, so its probes run one at a time.", exc_info=True)
        return 1
    if programs.guards(batched) < programs.guards(probe):
        return 1
    equations = list(programs.equations(batched))
    widest = max(1, *(_bytes_a_probe(equation.outvars) for equation in equations))
    if not targets_cpu():
        return max(_ACCELERATOR_BYTES // widest, 1)
    if any(e.primitive.name in _FACTORISATIONS and _bytes_a_probe(e.invars) for e in equations):
        return 1
    if shares_weights:  # Each batch reads all the weights, which pays for overflowing the cache.
        return max(2 * _CPU_BYTES // widest, 1)
    return _CPU_BYTES // widest if widest <= _SMALL_PROBE_BYTES else 1


def _bytes_a_probe(atoms: Sequence[Any]) -> int:
    arrays = [atom.aval for atom in atoms if hasattr(atom.aval, "dtype")]
    own = [aval for aval in arrays if aval.size % _TRIAL_BATCH == 0]
    return sum(aval.size // _TRIAL_BATCH * aval.dtype.itemsize for aval in own)
