"""Evaluating every probe: in batches, on one device or several."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Float, Int

from randjax.gradients.batch_size import largest_batch

Probe: TypeAlias = Callable[[Int[Array, ""]], Float[Array, ""]]
Devices: TypeAlias = Sequence[Any] | Mesh | None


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


@dataclasses.dataclass(frozen=True)
class Population:
    """How the probes are run.

    Attributes:
        count: The number of probes.
        batch_size: With `None`, the probe is traced and a size is fitted to it.
        mesh: The devices, if there are several.
        staged: Whether the loop is part of a traced program. Elsewhere it would compile again on
            every call, so Python loops instead.
        shares_weights: Whether the probes of a batch share their matrix products.
    """

    count: int
    batch_size: int | None
    mesh: Mesh | None
    staged: bool
    shares_weights: bool = False

    def evaluate(self, probe: Probe) -> Float[Array, " count"]:
        """The value of each probe. `probe` is a pytree that holds the arrays it reads."""
        if (mesh := self.mesh) is None:
            return self._map(probe, jnp.arange(self.count, dtype="int32"))
        share = -(-self.count // mesh.size)
        # `shard_map` cannot close over an array that lies on a mesh's explicit axes.
        inputs, rest = eqx.partition(probe, lambda leaf: isinstance(leaf, jax.Array))

        def on_each_device(inputs: Any) -> Float[Array, " padded"]:
            numbers = jax.lax.axis_index(mesh.axis_names) * share + jnp.arange(share, dtype="int32")
            values = self._map(eqx.combine(inputs, rest), numbers % self.count)
            return jax.lax.all_gather(values, mesh.axis_names, tiled=True)

        # The loss was not written for a mesh, so its loops would not pass the check.
        whole = PartitionSpec()
        spread = jax.shard_map(
            on_each_device, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False
        )
        return jax.jit(spread)(inputs)[: self.count]

    def _map(self, probe: Probe, numbers: Int[Array, " n"]) -> Float[Array, " n"]:
        count = len(numbers)
        if count == 1:
            return probe(numbers[0])[None]
        if self.batch_size is not None:
            return self._in_batches(probe, numbers, self.batch_size)
        traced = jax.make_jaxpr(probe)(numbers[0])

        def replay(number: Int[Array, ""]) -> Float[Array, ""]:
            return jax.core.eval_jaxpr(traced.jaxpr, traced.consts, number)[0]

        # Equal batches, filled up with repeats: a remainder would compile the loss again.
        batches = -(-count // largest_batch(traced, shares_weights=self.shares_weights))
        size = -(-count // batches)
        return self._in_batches(replay, jnp.resize(numbers, (batches * size,)), size)[:count]

    def _in_batches(self, probe: Probe, numbers: Int[Array, " n"], size: int) -> Float[Array, " n"]:
        if self.staged:
            return jax.lax.map(probe, numbers, batch_size=None if size == 1 else size)
        if size == 1:
            return jnp.stack([probe(number) for number in numbers])
        starts = range(0, len(numbers), size)
        return jnp.concatenate([jax.vmap(probe)(numbers[i : i + size]) for i in starts])
