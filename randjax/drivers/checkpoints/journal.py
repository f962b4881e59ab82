"""The checkpoint of a `BlackBox`: every finished evaluation, appended to one file.

A run is a function of its key and of the values that it was told, so replaying them rebuilds its
state, and even a half-finished batch loses nothing.
"""

import os
import struct
import time
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from randjax.core.black_box import Caller
from randjax.core.files import atomic_write

# The magic word, then the number of records known to be on disk. The number tells a file cut
# short afterwards from a last record torn by a kill.
_HEADER = struct.Struct("<8sQ")
_MAGIC = b"RJXEVAL1"
_SECONDS_BETWEEN_SYNCS = 1.0


class Journal:
    """An append-only file of (index, value, point, checksum) records."""

    def __init__(self, path: Path, dim: int) -> None:
        self.path = path
        self._record = np.dtype(
            [("evaluation", "<i8"), ("value", "<f8"), ("x", "<f8", (dim,)), ("crc", "<u4")]
        )
        if not path.exists():
            with atomic_write(path) as file:
                file.write(_HEADER.pack(_MAGIC, 0))
        self._records = self._read()
        self._rows = {index: row for row, index in enumerate(self._records["evaluation"].tolist())}
        self._count = len(self._records)
        self._file = path.open("r+b")
        self._file.seek(_HEADER.size + self._records.nbytes)
        self._synced = time.monotonic()

    def find(self, evaluation: int) -> tuple[Float[np.ndarray, " d"], float] | None:
        """The stored point and value of an evaluation."""
        row = self._rows.get(evaluation)
        return None if row is None else (self._records["x"][row], self._records["value"][row])

    def append(self, evaluation: int, point: Float[np.ndarray, " d"], value: float) -> None:
        body = struct.pack("<qd", evaluation, value) + point.astype("<f8").tobytes()
        self._file.write(body + struct.pack("<I", zlib.crc32(body)))
        self._file.flush()
        self._count += 1
        if time.monotonic() - self._synced > _SECONDS_BETWEEN_SYNCS:
            self._sync()

    def close(self) -> None:
        with self._file:
            if self._count > len(self._records):
                self._sync()

    def _sync(self) -> None:
        os.fsync(self._file.fileno())
        end = self._file.tell()
        self._file.seek(0)
        self._file.write(_HEADER.pack(_MAGIC, self._count))
        self._file.seek(end)
        self._synced = time.monotonic()

    def _read(self) -> np.ndarray:
        content = self.path.read_bytes()
        if len(content) < _HEADER.size or not content.startswith(_MAGIC):
            raise ValueError(f"{self.path} is damaged, or is not a randjax journal.")
        count = (len(content) - _HEADER.size) // self._record.itemsize
        records = np.frombuffer(content, self._record, count, _HEADER.size)
        torn = (i for i, row in enumerate(records) if zlib.crc32(row.tobytes()[:-4]) != row["crc"])
        intact = next(torn, count)
        _, promised = _HEADER.unpack_from(content)
        if intact < promised:
            raise ValueError(
                f"{self.path} is truncated or damaged: {intact} of its {promised} evaluations are "
                "intact. Restore it from a copy, or name a new folder."
            )
        return records[:intact]


class JournalledCaller(Caller):
    """Answers from the journal where it can, and records whatever it has to evaluate."""

    def __init__(self, journal: Journal, scale: Float[np.ndarray, " d"], *args: Any) -> None:
        super().__init__(*args)
        self.runs_inline = False
        self._journal = journal
        self._scale = scale

    def many(
        self,
        points: Float[np.ndarray, "n d"],
        evaluations: Sequence[int],
        streams: Sequence[int],
    ) -> Iterator[tuple[int, float]]:
        stored = list(map(self._replay, points, evaluations))
        missing = [row for row, value in enumerate(stored) if value is None]
        if missing and self._box.batched:  # its rows share one generator, so they go together
            missing = list(range(len(points)))
        yield from ((row, value) for row, value in enumerate(stored) if value is not None)
        if not missing:
            return
        indices, wanted_streams = (
            [side[row] for row in missing] for side in (evaluations, streams)
        )
        for position, value in super().many(points[missing], indices, wanted_streams):
            self._journal.append(indices[position], points[missing[position]], value)
            yield missing[position], value

    def _replay(self, point: Float[np.ndarray, " d"], evaluation: int) -> float | None:
        record = self._journal.find(evaluation)
        if record is None:
            return None
        # Another processor may round differently.
        tolerance = np.sqrt(np.finfo(point.dtype).eps) * (abs(point) + self._scale)
        if (abs(record[0] - point) > tolerance).any():
            raise ValueError(
                f"{self._journal.path} belongs to another run: evaluation {evaluation} was at "
                f"{record[0]}, not {point}. Repeat its settings, or name a new folder."
            )
        return record[1]
