"""One cell as one tidy Parquet file: a row for each seed and count of evaluations."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from jaxtyping import Int

from randjax.experiments.grid.cells import COLUMNS, ERROR, MEASURES, STATUSES, TIMES, Cell, Runs
from randjax.storage.files import atomic_write
from randjax.storage.fingerprint import digest

_ROWS_PER_GROUP = 2**19
_STAMP = b"randjax.stamp"


def file_name(cell: Cell, stamp: str) -> str:
    """A name that is safe on every file system. The hash keeps similar labels apart."""
    labels = "\n".join(map(str, [*cell, stamp]))
    return f"{safe(cell.method)}-{safe(cell.problem)}-d{cell.dim}-{digest(labels)}.parquet"


def safe(label: str) -> str:
    """A label's letters and digits, for part of a path."""
    return re.sub(r"[^a-z0-9]+", "_", label.lower()).strip("_")[:40] or "x"


def write_cell(
    path: Path, cell: Cell, runs: Runs, marks: Int[np.ndarray, " m"], stamp: str
) -> None:
    """Replace the file at once. `stamp` ties it to its experiment."""
    step = max(_ROWS_PER_GROUP // len(marks), 1)
    schema = _table(cell, runs, marks, slice(0, 1)).schema.with_metadata({_STAMP: stamp})
    repetitive = [
        field.name
        for field in schema
        if field.name in TIMES or not pa.types.is_floating(field.type)
    ]
    with (
        atomic_write(path) as file,
        pq.ParquetWriter(file, schema, use_dictionary=repetitive, write_page_checksum=True) as out,
    ):
        for start in range(0, len(runs), step):
            out.write_table(_table(cell, runs, marks, slice(start, start + step)))


def _table(cell: Cell, runs: Runs, marks: Int[np.ndarray, " m"], rows: slice) -> pa.Table:
    seeds, status = runs.seed[rows], runs.status[rows]

    def each_mark(values: Any) -> Any:
        return np.repeat(np.broadcast_to(values, seeds.shape), len(marks))

    def text(codes: Any, words: Any) -> pa.Array:
        indices = each_mark(codes).astype(np.int32)
        return pa.DictionaryArray.from_arrays(
            pa.array(indices, mask=indices < 0), pa.array(words, pa.string())
        )

    messages: dict[str, int] = {}
    error_codes = np.full(len(seeds), -1)
    for row in np.flatnonzero(status == ERROR):
        error_codes[row] = messages.setdefault(runs.errors[int(seeds[row])], len(messages))
    shape = (*runs.value[rows].shape, 2)
    path = np.full(shape, np.nan, runs.value.dtype) if runs.path is None else runs.path[rows]
    return pa.table(
        {
            "method": text(0, [cell.method]),
            "problem": text(0, [cell.problem]),
            "dim": each_mark(np.int64(cell.dim)),
            "seed": each_mark(seeds),
            "evaluations": np.tile(marks.astype(np.int32), len(seeds)),
            **{name: getattr(runs, name)[rows].ravel() for name in MEASURES},
            "spent": each_mark(runs.spent[rows]),
            "status": text(status, STATUSES),
            "error": text(error_codes, list(messages)),
            "x1": pa.array(path[..., 0].ravel(), from_pandas=True),
            "x2": pa.array(path[..., 1].ravel(), from_pandas=True),
            "noise": text(0, [cell.noise]),
            **{name: each_mark(getattr(runs, name)[rows]) for name in TIMES},
            **{name: values[rows].ravel() for name, values in runs.recorded.items()},
        }
    )


def read_cell(path: Path, cell: Cell, marks: Int[np.ndarray, " m"], stamp: str) -> Runs:
    """Read a file, or say what is wrong with it."""
    try:
        with path.open("rb") as raw, pq.ParquetFile(raw, page_checksum_verification=True) as file:
            if (file.schema_arrow.metadata or {}).get(_STAMP) == stamp.encode():
                return _read_runs(file, cell, len(marks))
            fault = "belongs to another experiment"
    except PermissionError:
        raise
    except (OSError, KeyError, ValueError, pa.ArrowException):
        fault = "is damaged"
    raise ValueError(f"{path} {fault}. Delete it, and compare will run {cell} again.")


def _read_runs(file: pq.ParquetFile, cell: Cell, marks: int) -> Runs:
    dtype = file.schema_arrow.field("value").type.to_pandas_dtype()
    runs = Runs.pending(np.zeros(file.metadata.num_rows // marks, np.int32), marks, cell.dim, dtype)
    columns = file.schema_arrow.names
    runs.recorded = {name: np.empty_like(runs.value) for name in columns if name not in COLUMNS}
    end = 0
    for group in map(file.read_row_group, range(file.num_row_groups)):
        firsts = group.take(np.arange(0, len(group), marks))
        rows = slice(end, end := end + len(firsts))
        runs.seed[rows], runs.spent[rows] = firsts["seed"].to_numpy(), firsts["spent"].to_numpy()
        status = firsts["status"].combine_chunks()
        codes = np.array([STATUSES.index(word) for word in status.dictionary.to_pylist()])
        runs.status[rows] = codes[status.indices.to_numpy()]
        for name in MEASURES:
            getattr(runs, name)[rows] = group[name].to_numpy().reshape(-1, marks)
        for name, values in runs.recorded.items():
            values[rows] = group[name].to_numpy().reshape(-1, marks)
        for name in set(TIMES) & set(columns):  # Format 1 has none.
            getattr(runs, name)[rows] = firsts[name].to_numpy()
        if runs.path is not None:
            for axis, name in enumerate(["x1", "x2"]):
                runs.path[rows, :, axis] = group[name].to_numpy().reshape(-1, marks)
        raised = firsts.filter(runs.status[rows] == ERROR)
        runs.errors.update(zip(*raised.select(["seed", "error"]).to_pydict().values(), strict=True))
    return runs
