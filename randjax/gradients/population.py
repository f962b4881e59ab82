"""Evaluating every probe: in batches of a fitting size, on one device or several."""

import logging
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Float, Int

from randjax.gradients import programs

Probe: TypeAlias = Callable[[Int[Array, ""]], Float[Array, ""]]
Devices: TypeAlias = Sequence[Any] | Mesh | None

_LOG = logging.getLogger(__name__)

# The bytes that one operation may write for a whole batch: on a CPU, about what its cache holds.
_CPU_BYTES, _ACCELERATOR_BYTES = 2**21, 2**28
# A prime that is no likely length, so that it marks the arrays that have an axis of probes.
_TRIAL_BATCH = 1009
# On a CPU these gain nothing from a batch, and batched LAPACK calls can deadlock.
_FACTORISATIONS = set(
    "cholesky eig eigh geqp3 geqrf hessenberg lu qr schur svd triangular_solve tridiagonal".split()  # noqa: SIM905
)


def read_devices(devices: Devices) -> Mesh | None:
    """The mesh that the probes are spread over, if any."""
    if devices is None or isinstance(devices, Mesh):
        return devices
    listed = list(np.ravel(np.array(devices, object)))
    if not listed or not all(isinstance(device, jax.Device) for device in listed):
        raise TypeError(
            f"devices must be a Mesh or a list of devices such as jax.devices(), got {devices!r}."
        )
    if len(set(listed)) < len(listed):
        raise ValueError(f"devices must name each device once, got {devices!r}.")
    return Mesh(np.array(listed), ("population",))


def evaluate(
    probe: Probe, count: int, *, batch_size: int | None, mesh: Mesh | None, staged: bool
) -> Float[Array, " count"]:
    """The values of the first `count` probes.

    Args:
        batch_size: With `None`, the probe is traced and a size is fitted to it.
        staged: Whether the loop is part of a traced program. Elsewhere it would compile again on
            every call, so Python loops instead.
    """
    if mesh is None:
        return _map(probe, jnp.arange(count, dtype="int32"), batch_size, staged)
    share = -(-count // mesh.size)

    def on_each_device() -> Float[Array, " padded"]:
        numbers = jax.lax.axis_index(mesh.axis_names) * share + jnp.arange(share, dtype="int32")
        values = _map(probe, numbers % count, batch_size, staged=True)
        return jax.lax.all_gather(values, mesh.axis_names, tiled=True)

    # The loss was not written for a mesh, so its loops would not pass the check.
    spread = jax.shard_map(
        on_each_device, mesh=mesh, in_specs=(), out_specs=PartitionSpec(), check_vma=False
    )
    return jax.jit(spread)()[:count]


def _map(
    probe: Probe, numbers: Int[Array, " n"], batch_size: int | None, staged: bool
) -> Float[Array, " n"]:
    count = len(numbers)
    if count == 1:
        return probe(numbers[0])[None]
    if batch_size is None:
        traced = jax.make_jaxpr(probe)(numbers[0])

        def replay(number: Int[Array, ""]) -> Float[Array, ""]:
            return jax.core.eval_jaxpr(traced.jaxpr, traced.consts, number)[0]

        # Equal batches, filled up with repeats: a remainder would compile the loss again.
        batches = -(-count // _largest_batch(replay, traced))
        size = -(-count // batches)
        return _map(replay, jnp.resize(numbers, (batches * size,)), size, staged)[:count]
    if staged:
        return jax.lax.map(probe, numbers, batch_size=None if batch_size == 1 else batch_size)
    if batch_size == 1:
        return jnp.stack([probe(number) for number in numbers])
    starts = range(0, count, batch_size)
    return jnp.concatenate([jax.vmap(probe)(numbers[i : i + batch_size]) for i in starts])


def _largest_batch(probe: Probe, traced: Any) -> int:
    """How many probes fit in memory at once; 1 if a batch could change what the loss does."""
    if traced.effects:
        return 1
    try:
        batched = jax.make_jaxpr(jax.vmap(probe))(jax.ShapeDtypeStruct((_TRIAL_BATCH,), "int32"))
    except Exception:
        _LOG.info("The loss cannot be batched, so its probes run one at a time.", exc_info=True)
        return 1
    if programs.guards(batched) < programs.guards(traced):
        return 1
    equations = list(programs.equations(batched))
    widest = max(_bytes_a_probe(equation.outvars) for equation in equations)
    if jax.default_backend() != "cpu":
        return max(_ACCELERATOR_BYTES // widest, 1)
    if any(map(_is_slower_in_a_batch, equations)):
        return 1
    return max(_CPU_BYTES // widest, 1)


def _is_slower_in_a_batch(equation: Any) -> bool:
    return equation.primitive.name in _FACTORISATIONS and _bytes_a_probe(equation.invars) > 0


def _bytes_a_probe(atoms: Sequence[Any]) -> int:
    arrays = [atom.aval for atom in atoms if hasattr(atom.aval, "dtype")]
    own = [aval for aval in arrays if aval.size % _TRIAL_BATCH == 0]
    return sum(aval.size // _TRIAL_BATCH * aval.dtype.itemsize for aval in own)
