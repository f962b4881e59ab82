"""The checkpoint of a `BlackBox` or a `Study`: every finished evaluation, appended to one file."""

import os
import struct
import time
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from randjax.storage.files import atomic_write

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
        count: The number of records.
    """

    EVALUATIONS = "evaluations.bin"
    TRIALS = "trials.bin"

    def __init__(self, path: Path, dim: int) -> None:
        self.path = path
        if not path.exists():
            with atomic_write(path) as file:
                file.write(_HEADER.pack(_MAGIC, 0))
        self._records = read_records(path, dim)
        self.count = self._synced_count = len(self._records)
        self._synced = time.monotonic()

    def events(self) -> list[Event]:
        """What the file held when it was opened, in its order."""
        records = self._records
        columns = records["evaluation"].tolist(), records["x"], records["value"].tolist()
        return list(map(Event, *columns))

    def append(self, *events: Event) -> None:
        with self.path.open("r+b") as file:
            file.seek(_HEADER.size + self.count * self._records.itemsize)
            for number, point, value in events:
                body = struct.pack("<qd", number, value) + point.astype("<f8").tobytes()
                file.write(body + struct.pack("<I", zlib.crc32(body)))
        self.count += len(events)
        if time.monotonic() - self._synced > _SECONDS_BETWEEN_SYNCS:
            self.sync()

    def sync(self) -> None:
        """Force the new records to disk."""
        if self.count > self._synced_count:
            with self.path.open("r+b") as file:
                os.fsync(file.fileno())
                file.write(_HEADER.pack(_MAGIC, self.count))
        self._synced_count, self._synced = self.count, time.monotonic()

    def is_current(self) -> bool:
        """Whether nobody else has added a record."""
        size = self.path.stat().st_size - _HEADER.size
        return size // self._records.itemsize == self.count


def read_records(path: Path, dim: int) -> np.ndarray:
    """A journal's intact records, with the fields `evaluation`, `value` and `x`."""
    record = np.dtype(
        [("evaluation", "<i8"), ("value", "<f8"), ("x", "<f8", (dim,)), ("crc", "<u4")]
    )
    content = path.read_bytes()
    if len(content) < _HEADER.size or not content.startswith(_MAGIC):
        raise ValueError(f"{path} is damaged, or is not a randjax journal.")
    count = (len(content) - _HEADER.size) // record.itemsize
    records = np.frombuffer(content, record, count, _HEADER.size)
    torn = (i for i, row in enumerate(records) if zlib.crc32(row.tobytes()[:-4]) != row["crc"])
    intact = next(torn, count)
    _, promised = _HEADER.unpack_from(content)
    if intact < promised:
        raise ValueError(
            f"{path} is truncated or damaged: {intact} of its {promised} evaluations are "
            "intact. Restore it from a copy, or name a new folder."
        )
    return records[:intact]
