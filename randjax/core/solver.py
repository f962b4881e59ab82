"""Optimisers that run their own loop, such as another library's."""

import inspect
from collections.abc import Callable
from typing import Any

from randjax.checks.fields import whole_number
from randjax.checks.names import unknown_name

# What `compare` offers to a loop that has a parameter for it.
OFFERED = ("bounds", "box", "scale", "budget", "rng", "noisy", "report")


class Solver:
    """A loop `solve(fn, x0, ...)` that `compare` runs beside randjax's own methods.

    `fn` takes a NumPy vector and gives a float: `inf` in place of anything not finite. It moves
    a point onto the bounds, and it ends the loop with an exception once the budget is spent. The
    answer is what `solve` returns, or else what it last reported, or else the lowest point seen.

    `solve` also gets those of these keywords that it has parameters for:

    - `bounds`: vectors `(lower, upper)`, which may be infinite; `box`: the same, but finite.
    - `scale`: a typical step for each coordinate.
    - `budget`: the evaluations that it may make.
    - `rng`: a seeded `numpy.random.Generator`.
    - `noisy`: whether `fn` is noisy.
    - `report`: call `report(x)` to name the current answer, and add keywords for quantities
      to record, as in `report(x, step_size=sigma)`.

    Args:
        solve: The loop. The first line of its docstring describes it in `randjax list`.
        revision: Change it when the runs change, such as to the library's version, and a results
            folder keeps old and new runs apart. By default the loop's code identifies it.
        replications: Give the loop common random numbers. Its `fn` is then the mean of this many
            evaluations, with the same `key` or `rng` at every point, and each costs budget.
        options: Values for the loop's other parameters.

    Attributes:
        options: Each of those other parameters, with its value.
    """

    def __init__(
        self,
        solve: Callable[..., Any],
        /,
        *,
        revision: int | str | None = None,
        replications: int | None = None,
        **options: Any,
    ) -> None:
        if not callable(solve):
            raise TypeError(f"Solver needs a function solve(fn, x0, ...), got {solve!r}.")
        if replications is not None:
            replications = whole_number("replications", replications, at_least=1)
        self.solve, self.revision, self.replications = solve, revision, replications
        function = getattr(solve, "func", solve)
        self.name = getattr(function, "__name__", type(function).__name__).strip("<>")
        self.__doc__ = function.__doc__
        signature = inspect.signature(solve)
        try:
            filled = signature.bind_partial("fn", "x0").arguments
        except TypeError:
            raise TypeError(f"{self.name} must take the objective and the start first.") from None
        named = {
            name: parameter.default
            for name, parameter in signature.parameters.items()
            if name not in filled
            and parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
        }
        self.wanted = tuple(name for name in OFFERED if name in named)
        defaults = {name: value for name, value in named.items() if name not in OFFERED}
        takes_any = any(p.kind is p.VAR_KEYWORD for p in signature.parameters.values())
        known = [*defaults, "replications"]
        for option in options.keys() - defaults.keys():
            if option in OFFERED or not takes_any:
                raise TypeError(f"{self.name}: {unknown_name('option', option, known)}")
        self.options = defaults | options
        for option, value in self.options.items():
            if value is inspect.Parameter.empty:
                raise TypeError(
                    f"{self.name} needs {option}. Give it as an option, or use one of the "
                    f"parameters that compare fills: {', '.join(OFFERED)}."
                )

    def replace(self, **options: Any) -> "Solver":
        """A copy with some options changed."""
        kept: dict[str, Any] = {"revision": self.revision, "replications": self.replications}
        copy = Solver(self.solve, **self.options | kept | options)
        copy.__doc__ = self.__doc__
        return copy

    def __repr__(self) -> str:
        options = "".join(f", {name}={value!r}" for name, value in self.options.items())
        return f"Solver({self.name}{options})"
