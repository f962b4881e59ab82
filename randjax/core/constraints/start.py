"""Finding a feasible start, before the objective is called at all."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from randjax.cache.functions import cached
from randjax.compiler.control_flow import select
from randjax.core.constraints.feasible_set import FeasibleSet
from randjax.core.constraints.linear import solve_linear
from randjax.core.constraints.reading import read_parts
from randjax.core.constraints.repair import Repaired, Repairer, repairs_in_numpy
from randjax.core.task import Task
from randjax.core.trees import jit_when_eager
from randjax.variables.layout import Layout

_MOST_STARTS = 256
# Where a side is open, the later starts reach out to this many times the task's box.
_FARTHEST = 100.0


def constrain(
    given: Any, task: Task, layout: Layout, *, on_host: bool
) -> tuple[Task, FeasibleSet | None, Bool[Array, ""] | None]:
    """Read the user's `constraints`, and move the task's start into them.

    The last result says whether that worked. If not, the start is the least violating point found.
    """
    parts = read_parts(given, layout)
    if not parts:
        return task, None, None
    if not on_host:
        layout.check_traceable()
    constraints = FeasibleSet(parts, layout, task.x0, on_host=on_host)
    if not len(constraints.rows):
        return task, None, None
    hint = solve_linear(parts, task, layout)
    search = _search_on_host if repairs_in_numpy(constraints) else _search
    found = search(constraints, layout, task, hint)
    return task.replace(x0=found.x, constrained=True), constraints, found.feasible


def _starts(task: Task, hint: Float[Array, " d"]) -> Float[Array, "n d"]:
    """`x0`, the hint, and then points of a growing box. They are the same for every key."""
    shares = np.random.default_rng(0).random((_MOST_STARTS - 2, task.dim)).astype(task.dtype)
    growth = _FARTHEST ** np.linspace(-1, 1, len(shares), dtype=task.dtype).clip(0)[:, None]
    lower, upper = (
        jnp.where(
            jnp.isfinite(bound)[None], side[None], task.x0[None] + growth * (side - task.x0)[None]
        )
        for side, bound in zip(task.box, (task.lower, task.upper), strict=True)
    )
    drawn = (1 - shares) * lower + shares * upper
    return task.clip(jnp.concatenate([task.x0[None], hint[None], drawn]))


def _is_better(found: Repaired, best: Repaired) -> Any:
    return found.feasible | (found.violation < best.violation)


def _search_on_host(constraints: FeasibleSet, layout: Layout, task: Task, hint: Any) -> Repaired:
    repairer = Repairer(constraints, layout, task)
    best = repairer.repair(np.asarray(task.x0))
    if not best.feasible:
        for start in np.asarray(cached(_starts)(task, hint))[1:]:
            found = repairer.repair(start)
            best = found if _is_better(found, best) else best
            if best.feasible:
                break
    return best._replace(feasible=np.asarray(best.feasible))


@jit_when_eager
def _search(constraints: FeasibleSet, layout: Layout, task: Task, hint: Any) -> Repaired:
    constraints, layout, task = jax.tree.map(jnp.asarray, (constraints, layout, task))
    repairer, starts = Repairer(constraints, layout, task), _starts(task, hint)

    def attempt(carry: tuple[Any, Repaired]) -> tuple[Any, Repaired]:
        count, best = carry
        found = repairer.repair(starts[count])
        return count + 1, select(_is_better(found, best), found, best)

    worst = jnp.full((), jnp.inf, task.dtype)
    first = jnp.int32(0), Repaired(task.x0, jnp.array(False), worst, worst)
    search = jax.lax.while_loop(lambda it: ~it[1].feasible & (it[0] < len(starts)), attempt, first)
    return jax.lax.stop_gradient(search[1])
