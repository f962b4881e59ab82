"""The checkpoint of a `BlackBox` or a `Study`: every finished evaluation, appended to one file."""

import os
import struct
import time
import warnings
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from randjax.storage.files import atomic_write, writing_to

# The magic word, then the number of records known to be on disk. The number tells a file cut
# short afterwards from a last record torn by a kill.
_HEADER = struct.Struct("<8sQ")
_MAGIC = b"RJXEVAL1"
_SECONDS_BETWEEN_SYNCS = 1.0


class Event(NamedTuple):
    """An evaluation, or with no value, the handing out of a `Study`'s trial."""

    number: int
    point: Float[np.ndarray, " d"]
    value: float | None


class Journal:
    """An append-only file of (index, value, point, checksum) records.

    Attributes:
        count: The records that have been read or appended. Read before the first append.
    """

    EVALUATIONS = "evaluations.bin"
    TRIALS = "trials.bin"

    def __init__(self, path: Path, dim: int) -> None:
        self.path = path
        if not path.exists():
            with atomic_write(path) as file:
                file.write(_HEADER.pack(_MAGIC, 0))
        self._record = _record_type(dim)
        self.count = self._synced_count = 0
        self._synced = time.monotonic()

    def read(self) -> list[Event]:
        """The records that this object has not seen yet, in the file's order."""
        records, intact, promised = _read(self.path, self._record, self.count)
        records = records[np.logical_and.accumulate(intact)]
        count = self.count + len(records)
        if count < promised:
            raise ValueError(
                f"{_damage(self.path, count, promised)} Restore it from a copy, or name a new "
                "folder and pass known=randjax.read_evaluations(old_folder)."
            )
        self.count = self._synced_count = count
        columns = records["evaluation"].tolist(), records["x"], records["value"].tolist()
        return list(map(Event, *columns))

    def append(self, *events: Event) -> None:
        with writing_to(self.path), self.path.open("r+b") as file:
            file.seek(_HEADER.size + self.count * self._record.itemsize)
            for number, point, value in events:
                body = struct.pack("<qd", number, value) + point.astype("<f8").tobytes()
                file.write(body + struct.pack("<I", zlib.crc32(body)))
        self.count += len(events)
        if time.monotonic() - self._synced > _SECONDS_BETWEEN_SYNCS:
            self.sync()

    def sync(self) -> None:
        """Force the new records to disk."""
        if self.count > self._synced_count:
            with writing_to(self.path), self.path.open("r+b") as file:
                os.fsync(file.fileno())
                file.write(_HEADER.pack(_MAGIC, self.count))
        self._synced_count, self._synced = self.count, time.monotonic()

    def unread(self) -> int:
        """How many records others have added, by the file's size. It is negative after a cut."""
        size = self.path.stat().st_size if self.path.exists() else 0
        return (size - _HEADER.size) // self._record.itemsize - self.count


def read_records(path: Path, dim: int) -> np.ndarray:
    """A journal's intact records, with the fields `evaluation`, `value` and `x`.

    It warns if some that were on disk are lost.
    """
    records, intact, promised = _read(path, _record_type(dim), 0)
    if (count := intact[:promised].sum()) < promised:
        warnings.warn(f"{_damage(path, count, promised)} The rest are left out.", stacklevel=3)
        return records[intact]
    return records[np.logical_and.accumulate(intact)]


def _record_type(dim: int) -> np.dtype[np.void]:
    return np.dtype([("evaluation", "<i8"), ("value", "<f8"), ("x", "<f8", (dim,)), ("crc", "<u4")])


def _read(
    path: Path, record: np.dtype[np.void], start: int
) -> tuple[np.ndarray, Bool[np.ndarray, " n"], int]:
    """The records from `start` on, whether each has its checksum, and the header's count."""
    with path.open("rb") as file:
        header = file.read(_HEADER.size)
        file.seek(_HEADER.size + start * record.itemsize)
        content = file.read()
    if len(header) < _HEADER.size or not header.startswith(_MAGIC):
        raise ValueError(f"{path} is damaged, or is not a randjax journal.")
    records = np.frombuffer(content, record, len(content) // record.itemsize)
    intact = np.array([zlib.crc32(row.tobytes()[:-4]) == row["crc"] for row in records], bool)
    return records, intact, _HEADER.unpack(header)[1]


def _damage(path: Path, count: int, promised: int) -> str:
    return f"{path} is truncated or damaged: {count} of its {promised} records are intact."
