"""Saving and loading any state as a NumPy archive, without pickle."""

import json
import os
import zipfile
from pathlib import Path
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from randjax.checks.keys import is_key
from randjax.core.state import State, origin_of
from randjax.drivers.checkpoints.migration import Archive, restore
from randjax.storage.files import atomic_write

T = TypeVar("T")

FORMAT = "randjax-state"
VERSION = 1
_HEADER = "header"


def save_state(path: str | os.PathLike[str], state: Any) -> None:
    """Write the arrays of a state, or of any pytree, to the file `path`.

    An earlier snapshot there is replaced atomically. Any other file is left alone.
    """
    path = Path(path)
    if path.exists():
        read_archive(path, header_only=True)
    leaves = _named_arrays(state)
    dtypes = {name: str(leaf.dtype) for name, leaf in leaves.items()}
    header = {
        "format": FORMAT,
        "version": VERSION,
        "dtypes": dtypes,
        "revisions": _revisions(state),
    }
    arrays: dict[str, Any] = {f"leaf{i}": _to_numpy(leaf) for i, leaf in enumerate(leaves.values())}
    arrays[_HEADER] = np.array(json.dumps(header))
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_write(path) as file:
        np.savez(file, allow_pickle=False, **arrays)


def load_state(path: str | os.PathLike[str], like: T) -> T:
    """Read what `save_state` wrote. `like` gives the structure: a fresh `init` of the method.

    The state of an earlier revision of the method is brought up to date.
    """
    return restore(read_archive(Path(path)), like)


def _revisions(tree: Any) -> dict[str, int] | None:
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, State))
    origins = filter(None, (origin_of(node) for node in nodes if isinstance(node, State)))
    return dict(pair for origin in origins for pair in origin.revisions) or None


def _named_arrays(tree: Any) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path): leaf for path, leaf in leaves if eqx.is_array(leaf)}


def _to_numpy(leaf: Any) -> np.ndarray:
    array = np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)
    # The archive knows no bfloat16 and the like, so those go in as their bits.
    return array if array.dtype.isbuiltin == 1 else array.view(f"u{array.itemsize}")


def read_archive(path: Path, header_only: bool = False) -> Archive:
    """Read a state file, or say why it is none."""
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            header = json.loads(archive[_HEADER].item())
            version = header["version"] if header["format"] == FORMAT else None
            if version == VERSION:
                entries = [] if header_only else enumerate(header["dtypes"].items())
                arrays = {name: (dtype, archive[f"leaf{i}"]) for i, (name, dtype) in entries}
                return Archive(path, arrays, header.get("revisions"))
    except (zipfile.BadZipFile, EOFError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged, or is not a randjax state.") from error
    if version is None:
        raise ValueError(f"{path} is not a randjax state.")
    raise ValueError(
        f"{path} has format version {version}, newer than {VERSION}. Upgrade randjax to open it."
    )
