"""Reading the problems of an experiment, in a form that can travel to a worker."""

import contextlib
import dataclasses
import functools
import re
import uuid
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from randjax import registry, sampling
from randjax.checks.names import unknown_name
from randjax.core.constraints.reading import describe_constraints
from randjax.experiments.grid.function_files import execute, read_source
from randjax.experiments.grid.labels import labelled
from randjax.objectives.black_box import BlackBox
from randjax.objectives.objective import Objective
from randjax.problems import Problem, Suite
from randjax.problems.points import has_markers
from randjax.storage.fingerprint import describe_code, describe_value, digest
from randjax.variables.layout import Layout
from randjax.variables.markers.stored import describe_markers

_OneProblem: TypeAlias = str | Problem | Suite | BlackBox | Callable[..., Any]
Problems: TypeAlias = _OneProblem | Iterable[_OneProblem] | Mapping[str, _OneProblem]

_identities: weakref.WeakKeyDictionary[Problem, str] = weakref.WeakKeyDictionary()


@dataclasses.dataclass(frozen=True)
class _Source:
    """A name in a Python file. The text comes along, so a worker needs no copy of the file."""

    path: Path
    text: str
    name: str


@dataclasses.dataclass(frozen=True)
class Subject:
    """A problem in an experiment. Copies on a worker are equal, so they share compiled programs.

    Attributes:
        registered: The name that it is registered under, if any.
    """

    identity: str
    origin: Problem | _Source = dataclasses.field(compare=False)
    registered: str | None = dataclasses.field(default=None, compare=False)

    @property
    def problem(self) -> Problem:
        return _load(self.origin) if isinstance(self.origin, _Source) else self.origin


def read_problems(problems: Problems) -> dict[str, Subject]:
    """Every problem by its label, with suites expanded."""
    found: dict[str, Subject] = {}
    for given_label, given in labelled("problems", problems):
        for label, subject in _expand(given, given_label):
            # Suites may overlap.
            if found.setdefault(label, subject) != subject:
                raise ValueError(
                    f"Two problems have the label {label!r}. Give them names of their own, or "
                    "give problems as a mapping from labels."
                )
    return found


def _expand(given: Any, label: str | None) -> Iterator[tuple[str, Subject]]:
    is_name = isinstance(given, str) and not registry.respell("problem", given)
    if is_name and (name := registry.respell("suite", given)):
        given = registry.lookup("suite", name)
    for member in given.problems if isinstance(given, Suite) else [given]:
        subject = _read_problem(member)
        own = subject.registered or subject.problem.name
        yield (f"{label}/{own}" if label and member is not given else label or own), subject


def _read_problem(given: Any) -> Subject:
    registered = None
    if isinstance(given, str):
        if in_file := re.fullmatch(r"(.+\.py)::?\s*([^:/\\]+?)(\(\w*\))?", given, re.IGNORECASE):
            return _read_file(Path(in_file[1]).expanduser(), in_file[2])
        if (path := given.rstrip(":")).lower().endswith(".py"):
            raise ValueError(f"Name the function in {path} too, as in {path}:loss.")
        if (registered := registry.respell("problem", given)) is None:
            known = [*registry.available("problem"), *registry.available("suite")]
            hint = " Write a function of your own as file.py:name." * bool(set(given) & {*":."})
            raise ValueError(unknown_name("problem", given, known) + hint)
        given = registry.lookup("problem", registered)
    problem = _as_problem(given)
    if registered is None and problem.name in registry.available("problem"):
        with contextlib.suppress(Exception):  # A broken plugin of that name is not this problem.
            if registry.lookup("problem", problem.name) is problem:
                registered = problem.name
    return Subject(_identities.setdefault(problem, uuid.uuid4().hex), problem, registered)


def _as_problem(given: Any, name: str | None = None) -> Problem:
    if isinstance(given, Problem):
        return given
    if isinstance(given, BlackBox) or (callable(given) and not isinstance(given, type)):
        return Problem(given, name=name)
    raise TypeError(
        f"A problem must be a name, a Problem, a function or a BlackBox, got {given!r}."
    )


def _read_file(path: Path, name: str) -> Subject:
    if not path.is_file():
        raise ValueError(f"problems: there is no file {path}.")
    source = _Source(path.resolve(), read_source(path), name)
    _load(source)
    return Subject(digest(repr(source)), source)


@functools.lru_cache(maxsize=64)
def _load(source: _Source) -> Problem:
    names = vars(execute(source.path, source.text))
    if source.name not in names:
        usable = [k for k, v in names.items() if isinstance(v, Problem | BlackBox) or callable(v)]
        raise ValueError(f"{source.path.name}: {unknown_name('function', source.name, usable)}")
    return _as_problem(names[source.name], source.name)


def describe_problem(subject: Subject, dim: int) -> dict[str, Any]:
    """What the manifest records of a problem in one dimension, to notice if it is redefined."""
    if subject.registered is not None:
        return {"registered name": subject.registered}
    problem = subject.problem
    fixed = {"x0": problem.x0, "bounds": problem.bounds, "scale": problem.scale}
    fixed |= {"minimum": problem.minimum, "minimizer": problem.minimizer}
    description = {name: describe_value(jax.tree.leaves(value)) for name, value in fixed.items()}
    if getattr(problem, "constraints", None) is not None:
        description["constraints"] = describe_constraints(problem.constraints)
    if has_markers(problem.x0):
        description["markers"] = digest(repr(describe_markers(Layout.of(problem.x0)[0])))
    if problem.black_box:
        # A black box may be costly, or count its calls, so its code stands in for its values.
        code = problem.fn.fn if isinstance(problem.fn, BlackBox) else problem
        return {"registered name": None, "function": describe_code(code), **description}
    try:
        values = jax.jit(functools.partial(_sample_values, problem, dim))(jax.random.key(0))
    except Exception:  # The cell will fail, and report why.
        values = None
    return {"registered name": None, **description, "sample values": describe_value(values)}


def _sample_values(problem: Problem, dim: int, key: PRNGKeyArray) -> Float[Array, " 3"]:
    instance = problem.instance(key, dim)
    layout, start = Layout.of(instance.x0)
    steps = sampling.normal(key, (3, dim), start.dtype) * np.array([[0], [0.1], [1]], start.dtype)
    objective = Objective(instance.objective())
    return jax.lax.map(
        lambda x: objective(layout.unflatten(x), key, jnp.int32(1)), start[None] + steps
    )
