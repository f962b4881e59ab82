"""Keeping a trial for whoever has just heard that a `Study` is not done."""

import contextlib
import json
import os
import threading
import time
import uuid
from pathlib import Path

# A caller may never ask, because it only watches or because it has died, so reservations lapse.
SECONDS_RESERVED = 5.0
_PROCESS = uuid.uuid4().hex


class Reservations:
    """At most one reservation for each thread. Use it while holding the study and its folder."""

    def __init__(self, folder: Path | None) -> None:
        self._path = None if folder is None else folder / ".randjax.reserved"
        self._times: dict[str, float] = {}

    def reserve(self, left: int) -> bool:
        """Keep one of the `left` trials for this thread, unless others have reserved them all."""
        times, caller = self._read(), _caller()
        if caller not in times:
            if len(times) >= left:
                return False
            self._write(times | {caller: time.time()})
        return True

    def release(self) -> None:
        """End this thread's reservation, if it has one."""
        times = self._read()
        if times.pop(_caller(), None) is not None:
            self._write(times)

    def _read(self) -> dict[str, float]:
        """When each reservation that still holds was made."""
        try:
            times = self._times if self._path is None else json.loads(self._path.read_bytes())
        except (OSError, ValueError):  # Nobody has reserved, or a kill has torn the file.
            return {}
        now = time.time()
        return {name: then for name, then in times.items() if abs(now - then) < SECONDS_RESERVED}

    def _write(self, times: dict[str, float]) -> None:
        if self._path is None:
            self._times = times
            return
        # A folder that cannot be written hands out no trials, and `ask` says why.
        with contextlib.suppress(OSError):
            if times:
                self._path.write_text(json.dumps(times))
            else:
                self._path.unlink()


def _caller() -> str:
    # A forked process inherits `_PROCESS`, and another machine may have the same process id.
    return f"{_PROCESS}-{os.getpid()}-{threading.get_ident()}"
