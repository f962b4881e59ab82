"""Saving and loading any state as a NumPy archive, without pickle."""

import json
import os
import zipfile
from pathlib import Path
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from randjax.core.files import atomic_write
from randjax.core.keys import is_key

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
        _read(path, header_only=True)
    leaves = _named_arrays(state)
    dtypes = {name: str(leaf.dtype) for name, leaf in leaves.items()}
    header = {"format": FORMAT, "version": VERSION, "dtypes": dtypes}
    arrays: dict[str, Any] = {f"leaf{i}": _to_numpy(leaf) for i, leaf in enumerate(leaves.values())}
    arrays[_HEADER] = np.array(json.dumps(header))
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_write(path) as file:
        np.savez(file, allow_pickle=False, **arrays)


def load_state(path: str | os.PathLike[str], like: T) -> T:
    """Read what `save_state` wrote. `like` gives the structure: a fresh `init` of the method."""
    stored = _read(Path(path))
    expected = _named_arrays(like)
    gained = (".start_value", "._stream_seed", ".task.guessed")
    expected = {k: v for k, v in expected.items() if k in stored or not k.endswith(gained)}
    if stored.keys() != expected.keys():
        name = min(stored.keys() ^ expected.keys())
        where = "the file" if name in stored else "`like`"
        raise ValueError(f"{path} holds another kind of state: only {where} has {name}.")

    def restore(key_path: Any, leaf: Any) -> Any:
        if not eqx.is_array(leaf):
            return leaf
        name = jax.tree_util.keystr(key_path)
        if name not in stored:
            return leaf
        dtype, array = stored[name]
        shape = array.shape[:-1] if dtype.startswith("key<") else array.shape
        if (dtype, shape) != (str(leaf.dtype), leaf.shape):
            raise ValueError(
                f"{path} holds {name} as {dtype}{list(shape)}, but `like` has "
                f"{leaf.dtype}{list(leaf.shape)}. Use the same method, x0 and precision."
            )
        if is_key(leaf):
            return jax.random.wrap_key_data(jnp.asarray(array), impl=jax.random.key_impl(leaf))
        array = array.view(leaf.dtype)
        return jnp.asarray(array) if isinstance(leaf, jax.Array) else array

    return jax.tree.map_with_path(restore, like)


def _named_arrays(tree: Any) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path): leaf for path, leaf in leaves if eqx.is_array(leaf)}


def _to_numpy(leaf: Any) -> np.ndarray:
    array = np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)
    # The archive knows no bfloat16 and the like, so those go in as their bits.
    return array if array.dtype.isbuiltin == 1 else array.view(f"u{array.itemsize}")


def _read(path: Path, header_only: bool = False) -> dict[str, tuple[str, np.ndarray]]:
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            header = json.loads(archive[_HEADER].item())
            version = header["version"] if header["format"] == FORMAT else None
            if version == VERSION:
                entries = [] if header_only else enumerate(header["dtypes"].items())
                return {name: (dtype, archive[f"leaf{i}"]) for i, (name, dtype) in entries}
    except (zipfile.BadZipFile, EOFError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged, or is not a randjax state.") from error
    if version is None:
        raise ValueError(f"{path} is not a randjax state.")
    raise ValueError(
        f"{path} has format version {version}, newer than {VERSION}. Upgrade randjax to open it."
    )
