"""Running the checks: all at once, or as one pytest test each."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import jax

from randjax import registry
from randjax.checks.fields import whole_number
from randjax.checks.names import unknown_name
from randjax.core.algorithm import Algorithm, check_fit
from randjax.core.traits import Traits
from randjax.testing import behaviour, mechanics, whole_runs
from randjax.testing.subject import Subject
from randjax.testing.verdicts import Check, Violation

CHECKS = {check.name: check for part in (mechanics, behaviour, whole_runs) for check in part.CHECKS}
_EVALUATIONS_PER_DIM = 500


def check_algorithm(
    algorithm: str | Algorithm,
    *,
    dim: int = 3,
    budget: int | None = None,
    skip: Collection[str] = (),
) -> list[str]:
    """Run every conformance check that applies to a method, and return their names.

    Args:
        algorithm: A registered name or an `Algorithm`. Its traits choose the checks.
        dim: The dimension of the test problems, for a method that cannot run in three.
        budget: The evaluations in which it must make progress. By default 500 a dimension.
        skip: The names of checks to leave out.

    Raises:
        AssertionError: Lists each failed check, with what is wrong and how to mend it.
    """
    __tracebackhide__ = True
    subject = _subject(algorithm, dim, budget)
    checks = _applicable(subject, _read_skip(skip))
    failures = []
    for check in checks:
        try:
            _run(check, subject)
        except AssertionError as failure:
            failures.append(failure)
            if check is mechanics.structure:
                break  # Every other check would trip over the same fault.
    if failures:
        cause = next((failure.__cause__ for failure in failures if failure.__cause__), None)
        raise AssertionError("\n\n".join(map(str, failures))) from cause
    return [check.name for check in checks]


def parametrize_with_checks(
    algorithms: Iterable[str | Algorithm] | Mapping[str, str | Algorithm],
    *,
    dim: int = 3,
    budget: int | None = None,
    skip: Collection[str] = (),
) -> Any:
    """A pytest mark that gives a test its `check` argument, once for each method and check.

    ```python
    @parametrize_with_checks(["spsa", MyMethod(step_size=0.5)])
    def test_conformance(check):
        check()
    ```

    `algorithms` holds names and methods; as a dict, its keys label the tests. The other
    arguments are those of `check_algorithm`.
    """
    import pytest

    skipped = _read_skip(skip)
    if isinstance(algorithms, str | Algorithm):
        algorithms = [algorithms]
    if isinstance(algorithms, Mapping):
        labelled = list(algorithms.items())
    else:
        labelled = [(a if isinstance(a, str) else type(a).__name__, a) for a in algorithms]
    if not labelled:
        raise ValueError("algorithms is empty, so nothing would be checked.")
    cases = []
    for label, algorithm in labelled:
        tests: dict[str, Callable[[], Any]]
        try:
            subject = _subject(algorithm, dim, budget)
            tests = {
                check.name: functools.partial(_run, check, subject)
                for check in _applicable(subject, skipped)
            }
        except Exception as error:
            # One method that cannot be built must not keep the others from being collected.
            tests = {"builds": functools.partial(_raise, error)}
        cases += [pytest.param(test, id=f"{label}-{name}") for name, test in tests.items()]
    return pytest.mark.parametrize("check", cases)


def _subject(method: str | Algorithm, dim: int, budget: int | None) -> Subject:
    rebuild: Callable[[], Algorithm]
    if isinstance(method, str):
        rebuild = functools.partial(registry.make, method)
        algorithm = rebuild()
    elif isinstance(method, Algorithm):
        algorithm, rebuild = method, functools.partial(_rebuilt, method)
    else:
        hint = f" Call it first: {method.__name__}()." if isinstance(method, type) else ""
        raise TypeError(f"algorithm must be a registered name or an Algorithm: {method!r}.{hint}")
    if not isinstance(algorithm.traits, Traits):
        raise TypeError(
            f"{type(algorithm).__name__}.traits must be a randjax.Traits, got {algorithm.traits!r}."
        )
    dim = whole_number("dim", dim, at_least=1)
    if budget is None:
        budget = max(_EVALUATIONS_PER_DIM * dim, algorithm.required_evaluations(dim))
    budget = whole_number("budget", budget, at_least=1)
    try:
        check_fit(algorithm, dim, budget)
    except ValueError as error:
        error.add_note(f"The checks use dim={dim} and budget={budget}; pass others if need be.")
        raise
    return Subject(algorithm, rebuild, dim, budget)


def _rebuilt(algorithm: Algorithm) -> Algorithm:
    """Run the constructor again, if it takes the method's fields or nothing."""
    if not inspect.signature(type(algorithm)).parameters:
        return type(algorithm)()
    try:
        return dataclasses.replace(algorithm)
    except (TypeError, ValueError):
        return algorithm


def _read_skip(skip: Collection[str]) -> set[str]:
    names = {skip} if isinstance(skip, str) else set(skip)
    for name in names - CHECKS.keys():
        raise ValueError(f"skip: {unknown_name('check', name, CHECKS)}")
    return names


def _applicable(subject: Subject, skipped: set[str]) -> list[Check]:
    return [c for c in CHECKS.values() if c.name not in skipped and c.applies(subject)]


def _run(check: Check, subject: Subject) -> None:
    __tracebackhide__ = True
    heading = f"{type(subject.algorithm).__name__} fails the check {check.name!r}."
    try:
        with jax.enable_x64(False):
            check.test(subject)
    except Violation as violation:
        raise AssertionError(f"{heading} {violation}\nTo mend it: {check.advice}") from None
    except Exception as error:
        problem = f"It raised {type(error).__name__}: {error}"
        raise AssertionError(f"{heading} {problem}\nTo mend it: {check.advice}") from error


def _raise(error: Exception) -> None:
    raise error
