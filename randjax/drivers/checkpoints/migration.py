"""Fitting stored arrays into today's pytrees, for the states of revised methods too."""

import dataclasses
import functools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from randjax.checks.keys import is_key
from randjax.core import transitions
from randjax.core.hooks import Hooks, revisions
from randjax.core.state import State, layout_of, origin_of
from randjax.core.task import Task
from randjax.core.trees import cast_floats
from randjax.core.wrapper import Wrapper

# The fields that a `State` or a `Task` has had from the first. A file may lack any other.
_FIRST_FIELDS = re.compile(
    r"(\.task)?\.(x0|scale|budget|bounds|evaluations|steps|best_x|best_value|limit|_idle_steps"
    r"|_layout\.fixed_arrays)\b"
)


class Archive(NamedTuple):
    """The content of a state file.

    Attributes:
        arrays: Each leaf's dtype and data, by its path.
        revisions: The methods' revisions, by class name, or `None` if the file does not say.
    """

    path: Path
    arrays: dict[str, tuple[str, np.ndarray]]
    revisions: dict[str, int] | None

    def under(self, prefix: str) -> list[str]:
        """The paths at or below `prefix`."""
        below = (f"{prefix}.", f"{prefix}[")
        return [name for name in self.arrays if name == prefix or name.startswith(below)]


class _Misfit(ValueError):
    """The stored arrays do not fit."""


def restore(archive: Archive, like: Any, prefix: str = "") -> Any:
    """`like`, with the arrays that are stored under `prefix`."""
    try:
        return _fill(archive, like, prefix, iter(()))
    except _Misfit as error:
        raise ValueError(str(error)) from None


def _fill(
    archive: Archive, like: Any, prefix: str, inner: Iterator[Hooks], lenient: bool = False
) -> Any:
    """Fill a tree. `inner` has the method of each `State` in it, where that is known.

    If `lenient`, a leaf of another shape keeps its value in `like`.
    """
    unused = set(archive.under(prefix))

    def fill(path: Any, node: Any) -> Any:
        name = prefix + jax.tree_util.keystr(path)
        if isinstance(node, State | Task):
            unused.difference_update(archive.under(name))
            if isinstance(node, Task):
                return _fill_core(archive, node, name)
            own = None if (origin := origin_of(node)) is None else origin.algorithm
            return _fill_state(archive, node, name, next(inner, own))
        if not eqx.is_array(node):
            return node
        unused.discard(name)
        return node if lenient and not _fits(archive, name, node) else _leaf(archive, name, node)

    filled = jax.tree.map_with_path(fill, like, is_leaf=lambda node: isinstance(node, State | Task))
    if unused:
        raise _another_kind(archive, "the file", min(unused))
    return filled


def _fill_core(archive: Archive, like: Any, prefix: str) -> Any:
    """Fill a `Task`, or a `State` less its method's part. New fields stay as in `like`."""
    unused = set(archive.under(prefix)) - set(archive.under(f"{prefix}.method"))

    def fill(path: Any, leaf: Any) -> Any:
        field = jax.tree_util.keystr(path)
        is_new = prefix + field not in archive.arrays and not _FIRST_FIELDS.match(field)
        unused.discard(prefix + field)
        return leaf if is_new or not eqx.is_array(leaf) else _leaf(archive, prefix + field, leaf)

    filled = jax.tree.map_with_path(fill, like)
    if unused:
        raise _another_kind(archive, "the file", min(unused))
    return filled


def _fill_state(archive: Archive, like: State, prefix: str, algorithm: Hooks | None) -> State:
    like = _scaled_as_stored(archive, like, prefix, algorithm)
    archive = _with_joined_markers(archive, like, prefix)
    core = _fill_core(archive, dataclasses.replace(like, method=None), prefix)
    if algorithm is None:
        method = _fill(archive, like.method, f"{prefix}.method", iter(()))
        return dataclasses.replace(core, method=method)

    revised = _revised(archive, algorithm)
    while type(algorithm).__name__ not in revised and (inner := _sole_owner(algorithm, like)):
        algorithm = inner
    wrapped = _inner_methods(algorithm, like.method)
    # A wrapper that is itself unchanged leaves the work to the methods within it.
    delegates = bool(wrapped) and type(algorithm).__name__ not in revised
    try:
        method = _fill(archive, like.method, f"{prefix}.method", iter(wrapped), lenient=delegates)
        if revised:
            method = algorithm.drop_batch(method)
        return dataclasses.replace(core, method=method)
    except _Misfit as misfit:
        if delegates or not revised:
            raise
        if not np.any(core.task.scale):  # a chain's stage that has not begun
            return like
        stored = {name[len(prefix) :]: archive.arrays[name][1] for name in archive.under(prefix)}
        try:
            return _migrate(algorithm, stored, core)
        except KeyError:
            raise misfit from None


def _with_joined_markers(archive: Archive, like: State, prefix: str) -> Archive:
    """An older file has arrays for each marker, where a `MarkerTable` has them for each group."""
    arrays = dict(archive.arrays)
    for group, marker in layout_of(like).markers.by_group():
        for path, _ in jax.tree.leaves_with_path(marker) if len(group) > 1 else ():
            field = jax.tree_util.keystr(path)
            names = [f"{prefix}._layout.markers[{slot.leaf}]{field}" for slot in group]
            if all(name in arrays for name in names):
                dtypes, parts = zip(*map(arrays.pop, names), strict=True)
                runs = parts[0].shape[: parts[0].ndim - len(group[0].shape)]
                joined = np.concatenate([part.reshape(*runs, -1) for part in parts], axis=-1)
                arrays[names[0]] = dtypes[0], joined
    return archive._replace(arrays=arrays)


def _scaled_as_stored(archive: Archive, like: State, prefix: str, algorithm: Hooks | None) -> State:
    """Whether `scale` was given shapes a state, but `like` need not repeat that argument."""
    guessed = f"{prefix}.task.guessed" in archive.arrays
    # A file with no revisions is older than that distinction.
    if archive.revisions is None or guessed == (like.task.guessed is not None):
        return like
    task = like.task.replace(guessed=jnp.ones(like.task.x0.shape, bool) if guessed else None)
    if algorithm is None:
        return dataclasses.replace(like, task=task)
    begin: Any = functools.partial(transitions.begin, algorithm, jax.random.key(0))
    for _ in range(np.ndim(like.evaluations)):
        begin = jax.vmap(begin)
    return dataclasses.replace(
        like, task=task, method=begin(task, layout_of(like), like.limit).method
    )


def _revised(archive: Archive, algorithm: Hooks) -> set[str]:
    """The classes within `algorithm` that have changed since the file was written."""
    now = revisions(algorithm)
    then = dict.fromkeys(now, 1) if archive.revisions is None else archive.revisions
    for name, revision in now.items():
        if then.get(name, revision) > revision:
            raise ValueError(
                f"{archive.path} holds revision {then[name]} of {name}, newer than {revision}. "
                "Upgrade the package that provides it."
            )
    return {name for name, revision in now.items() if then.get(name, revision) < revision}


def _sole_owner(algorithm: Hooks, like: State) -> Hooks | None:
    """The inner method of a `Wrapper` that adds nothing to its state or its task."""
    if not isinstance(algorithm, Wrapper):
        return None
    state, task = algorithm.unwrap(like.method, like.task)
    return algorithm.method if state is like.method and task is like.task else None


def _inner_methods(algorithm: Hooks, state: Any) -> list[Hooks]:
    """The methods that `algorithm` wraps directly, if its state has an inner run for each."""
    direct = list(algorithm.built_from)
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, State))
    return direct if len(direct) == sum(isinstance(node, State) for node in nodes) else []


def _migrate(algorithm: Hooks, stored: dict[str, np.ndarray], core: State) -> State:
    if np.ndim(core.evaluations):  # many runs, from `vmap`
        runs = [
            _migrate(algorithm, *jax.tree.map(lambda leaf, i=i: leaf[i], (stored, core)))
            for i in range(len(core.evaluations))
        ]
        return jax.tree.map(lambda *leaves: jnp.stack(leaves), *runs)
    task = core.task.replace(x0=core.best_x)
    key = jax.random.key(int(core.evaluations))
    fresh = transitions.begin(algorithm, key, task, layout_of(core), core.limit)
    if np.isfinite(core.best_value):
        fresh = transitions.inform(algorithm, fresh, core.best_x[None], core.best_value[None])
    method = cast_floats(algorithm, task.dtype).migrate(stored, fresh.method, fresh.task)
    return dataclasses.replace(
        core,
        method=transitions.conform(fresh.method, method, algorithm, "migrate"),
        task=fresh.task,
        start_value=None if core.start_value is None else core.best_value,
    )


def _form(archive: Archive, name: str) -> tuple[str, tuple[int, ...]]:
    dtype, array = archive.arrays[name]
    return dtype, array.shape[:-1] if dtype.startswith("key<") else array.shape


def _fits(archive: Archive, name: str, like: Any) -> bool:
    return name in archive.arrays and _form(archive, name) == (str(like.dtype), like.shape)


def _leaf(archive: Archive, name: str, like: Any) -> Any:
    if name not in archive.arrays:
        raise _another_kind(archive, "`like`", name)
    dtype, shape = _form(archive, name)
    array = archive.arrays[name][1]
    if is_key(like) and dtype.startswith("key<") and shape == like.shape:
        # Runs now work with Threefry keys, whatever kind began them.
        words = array[..., : jax.random.key_data(like).shape[-1]]
        if words.shape == jax.random.key_data(like).shape:
            return jax.random.wrap_key_data(jnp.asarray(words), impl=jax.random.key_impl(like))
    if not _fits(archive, name, like):
        raise _Misfit(
            f"{archive.path} holds {name} as {dtype}{list(shape)}, but `like` has "
            f"{like.dtype}{list(like.shape)}. Use the same method, x0 and precision."
        )
    array = array.view(like.dtype)
    return jnp.asarray(array) if isinstance(like, jax.Array) else array


def _another_kind(archive: Archive, where: str, name: str) -> _Misfit:
    return _Misfit(f"{archive.path} holds another kind of state: only {where} has {name}.")
