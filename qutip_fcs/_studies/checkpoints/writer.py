"""Appends to the checkpoint of a sweep.

Nothing that a file holds is ever overwritten, but for the first line of an older or a cut one. A
lock keeps a second run out. Where locks do not work, writes are numbered: the first to reach the
file with a number counts, and a run stops when it finds that another has written after it.
"""

import os
import uuid
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import BinaryIO

from qutip_fcs._results.sweep import Point
from qutip_fcs._support.errors import ModelError

from . import reader
from .file_lock import FileLock, Locked
from .reader import Record, Saved


def _in_use(path: Path) -> ModelError:
    return ModelError(
        f"The checkpoint {path} is in use by another process or thread, so this run stops. The "
        "saved points are intact. Wait for the other run, or give another path."
    )


def _write(file: BinaryIO, data: bytes) -> None:
    while data:
        data = data[file.write(data) :]


class Writer:
    """Locks a checkpoint for one run, and appends to it. `saved` is what it held before."""

    def __init__(self, path: Path, saved: Saved) -> None:
        self._path, self._run = path, uuid.uuid4().hex[:8]
        self._known, self._last_write = saved.writes, saved.last_write
        self._points = saved.finished()
        self._description: Record = {}
        self._running: set[int] = set()
        #: The size of the file after our last write, and what we wrote.
        self._end: tuple[int, bytes] | None = None
        try:
            with reader.explained(path, "write"):
                self._lock = FileLock(path)
        except Locked:
            raise _in_use(path) from None

    def begin(self, description: Record) -> None:
        """Write the description. The methods below take positions in its ``values``."""
        self._description = description
        self._append([description], sync=True)

    def started(self, positions: Iterable[int]) -> None:
        indices = [self._description["indices"][k] for k in positions]
        self._running.update(indices)
        self._append([{"started": indices}], sync=False)

    def stopped(self, positions: Iterable[int]) -> None:
        """Record that these points were handed back, and did not kill their worker."""
        indices = [self._description["indices"][k] for k in positions]
        self._running.difference_update(indices)
        self._append([{"stopped": indices}], sync=False)

    def add(self, points: Sequence[Point]) -> None:
        points = [p | {"index": self._description["indices"][p["index"]]} for p in points]
        self._append(points, sync=True)
        self._running.difference_update(point["index"] for point in points)
        self._points |= {point["index"]: point for point in points if "failure" not in point}

    def interrupted(self) -> None:
        """Record that the unfinished points were interrupted, and did not kill the process."""
        if self._running:
            self._append([{"stopped": sorted(self._running)}], sync=False)

    def finish(self) -> None:
        """Make sure that every point is in the file: a late write can overwrite earlier ones."""
        with reader.explained(self._path, "write"):
            if self._missing_records(self._read()):
                self._end = None
                self._append([], sync=True)

    def close(self) -> None:
        self._lock.release()

    def _read(self) -> Saved:
        return reader.read(self._path) if self._path.exists() else Saved()

    def _missing_records(self, saved: Saved) -> list[Record]:
        """Return our records that are missing, or that another run's have replaced."""
        # The timings tell one run's point from another's, and hold no NaN.
        timings = {k: point["stats"]["run time"] for k, point in saved.finished().items()}
        lost = [p for k, p in self._points.items() if timings.get(k) != p["stats"]["run time"]]
        return [self._description, *lost] if lost or saved.described_by != self._run else []

    def _resynchronize(self) -> list[Record]:
        """Read a file that is not as we left it. Return the records to write again."""
        saved = self._read()
        if saved.latest not in (None, self._run) and saved.last_write > self._known.get(
            saved.latest or "", -1
        ):
            raise _in_use(self._path)
        with self._path.open("r+b", buffering=0) as file:
            if file.read(len(saved.header)) != saved.header:
                file.seek(0)
                _write(file, saved.header)
                os.fsync(file.fileno())
        return self._missing_records(saved)

    def _is_unchanged(self, file: BinaryIO) -> bool:
        if self._end is None or file.seek(0, os.SEEK_END) != self._end[0]:
            return False
        file.seek(-len(self._end[1]), os.SEEK_END)
        return file.read() == self._end[1]

    def _append(self, records: Sequence[Record], *, sync: bool) -> None:
        # On a network file system, only opening the file again shows what others have written.
        with reader.explained(self._path, "write"), self._path.open("a+b", buffering=0) as file:
            if self._end is not None and self._is_unchanged(file):
                size, data = self._end[0], b""
            else:
                # Taken before reading, so that a write in between is noticed next time.
                size = max(file.seek(0, os.SEEK_END), len(reader.header()))
                again = [r for r in self._resynchronize() if not any(r is new for new in records)]
                # The last line may be cut.
                records, data = [*again, *records], b"\n"
            stamp = {"run": self._run, "write": self._last_write + 1}
            data += b"".join(reader.line(stamp | record) for record in records)
            self._last_write, self._end = self._last_write + 1, None
            _write(file, data)
            if sync:
                os.fsync(file.fileno())
            self._end = size + len(data), data
