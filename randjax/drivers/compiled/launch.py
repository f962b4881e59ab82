"""Running the compiled driver from ordinary Python, outside `jit` and `vmap`."""

from randjax.core.objective import Objective
from randjax.core.result import Result
from randjax.drivers.compiled import loop
from randjax.drivers.plan import Plan


def launch(plan: Plan, objective: Objective) -> Result:
    """Compile the whole run, or find it compiled, and run it.

    No argument is traced, though the objective may close over a value that is.
    """
    return loop.run(plan, objective)
