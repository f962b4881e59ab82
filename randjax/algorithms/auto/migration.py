"""The state of revision 1, which had evolutions only, as one of today's."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np

from randjax.algorithms.auto.state import EVOLVING, AutoState
from randjax.algorithms.shared import opening
from randjax.algorithms.shared.folding import unfold
from randjax.algorithms.shared.stored import restored
from randjax.core.task import Task


def from_first_revision(
    stored: Mapping[str, np.ndarray], fresh: AutoState, task: Task
) -> AutoState:
    """Its evolution goes on, and its answer stays."""
    run = restored(fresh.kept, stored, ".method.run")
    kept = restored(fresh.kept, stored, ".method.kept")
    # Two other points could be its answer: the minimum of a final fit, and an unbeaten start.
    finish, other = ".method.model.finish", None
    if stored.get(f"{finish}.active", False):
        if stored[f"{finish}.age"] > 0:
            other = stored[f"{finish}.gaussian.mean"], stored[f"{finish}.level"]
    elif stored[".method.start_value"] < stored[".method.lowest_sample"]:
        other = stored[".task.x0"], stored[".method.start_value"]
    if other is not None:
        x, level = (jnp.asarray(part, task.dtype) for part in other)
        run = run._replace(answer=unfold(x, task), level=level)
        kept = kept._replace(level=level + jnp.inf)

    restarts = jnp.asarray(stored[".method.restarts"], jnp.int32)
    evolution = fresh.evolution._replace(
        run=run,
        gauge=restored(fresh.evolution.gauge, stored, ".method.gauge"),
        steps=jnp.asarray(stored[".method.steps"], jnp.int32),
    )
    return fresh._replace(
        evolution=evolution,
        kept=kept,
        stage=jnp.int32(EVOLVING),
        scale=task.scale,
        spent=jnp.asarray(stored[".evaluations"], task.dtype),
        evolutions=restarts + 1,
        restarts=restarts + 1,
        opening=opening.skipped(fresh.opening, task),
    )
