"""Named sets of problems."""

from collections.abc import Iterable

from randjax.problems.problem import Problem


class Suite:
    """Problems that are run together. `compare` takes it, or its name, in place of them.

    Args:
        problems: Registered names or `Problem`s.
        summary: One line for `randjax list`.
    """

    def __init__(self, problems: Iterable[str | Problem], *, summary: str = "") -> None:
        self.problems = (problems,) if isinstance(problems, str | Problem) else tuple(problems)
        if not self.problems or not all(isinstance(p, str | Problem) for p in self.problems):
            raise ValueError(f"A Suite needs names of problems, or Problems; got {problems!r}.")
        self.__doc__ = summary

    def __repr__(self) -> str:
        return f"Suite({list(self.problems)!r})"


classic = Suite(
    ["sphere", "ellipsoid", "rosenbrock", "rastrigin", "ackley", "griewank", "l1_norm"],
    summary="The built-in problems, compiled, in any dimension.",
)
