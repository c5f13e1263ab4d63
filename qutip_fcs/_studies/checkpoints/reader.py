"""Reads the checkpoint file of a sweep. docs/checkpoints.md specifies the format.

The file is a log. Each line has its own checksum, so a cut or damaged line affects no other.
"""

import json
import os
import re
import zlib
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from qutip_fcs._inputs.matrices import describe
from qutip_fcs._results.sweep import Point
from qutip_fcs._support.errors import FCSError, ModelError

from .encoding import decode, encode

VERSION = 2
UNTOUCHED = "It was left untouched. Give another path, or delete it to start again."
_HEADER = re.compile(rb"qutip-fcs sweep (\d{4}) (\d{16}) ([0-9a-f]{8})")
# A file that lacks less than this, and still ends a line, was edited and not cut.
_SHORTEST_LINE = len('{"index":0,"failure":""}')

Record = dict[str, Any]


class _FileError(FCSError, OSError):
    """The checkpoint cannot be read or written."""


def header(block: bytes = b"") -> bytes:
    """Return the first line of a file that goes on with this block of version 1 records."""
    return f"qutip-fcs sweep {VERSION:04d} {len(block):016d} {zlib.crc32(block):08x}".encode()


def line(record: Mapping[str, Any]) -> bytes:
    data = {key: encode(value) for key, value in record.items()}
    text = json.dumps(data, separators=(",", ":")).encode()
    return b"%08x %s\n" % (zlib.crc32(text), text)


@dataclass
class Saved:
    """What a checkpoint holds. A point goes by its number in the file, which never changes."""

    header: bytes = header()
    #: That of the latest run. Its ``indices`` give the number of each of its ``values``.
    description: Record | None = None
    #: The name of the run that wrote the description.
    described_by: str | None = None
    points: dict[int, Point] = field(default_factory=dict)
    #: The points that the latest run began, and neither finished nor gave up.
    running: set[int] = field(default_factory=set)
    #: How often a process died while it computed each unfinished point, in earlier runs.
    deaths: Counter[int] = field(default_factory=Counter)
    #: The hashes of models that differ from the saved ones by rounding alone.
    confirmed: set[str] = field(default_factory=set)
    #: The last write of each run, and the run that wrote last.
    writes: dict[str, int] = field(default_factory=dict)
    latest: str | None = None
    #: No point has this number, or a higher one.
    unused: int = 0

    @property
    def last_write(self) -> int:
        return 0 if self.latest is None else self.writes[self.latest]

    def finished(self) -> dict[int, Point]:
        return {index: point for index, point in self.points.items() if "failure" not in point}

    def apply(self, record: Record) -> None:
        """Apply a record, unless another run has already made a write with its number."""
        run, write = record.pop("run"), record.pop("write")
        if run != self.latest:
            if self.latest is not None and write <= self.last_write:
                return
            self.deaths.update(self.running)
            self.running.clear()
        self.latest, self.writes[run] = run, write
        if "values" in record:
            self.description = {"indices": list(range(len(record["values"])))} | record
            self.described_by = run
            self.confirmed.update(record.get("confirmed", ()))
            self.unused = max(self.unused, max(self.description["indices"]) + 1)
        elif "index" in record:
            self._apply_point(record)
        else:
            self.running.update(record.get("started", ()))
            self.running.difference_update(record.get("stopped", ()))

    def _apply_point(self, point: Point) -> None:
        index = point["index"]
        self.points[index], self.unused = point, max(self.unused, index + 1)
        self.running.discard(index)
        self.deaths[index] = self.deaths[index] + 1 if point.get("fatal") else 0


def _record(text: bytes) -> Record:
    return {key: decode(data) for key, data in json.loads(text).items()}


def _damaged(path: Path, how: str) -> ModelError:
    return ModelError(f"The checkpoint {path} is damaged: {how}. {UNTOUCHED}")


def _read_header(content: bytes, path: Path) -> tuple[int, int]:
    """Return the length and the checksum of the block. The header itself may be cut."""
    start = re.match(rb"qutip-fcs sweep (\d{4}) ", content)
    if start and int(start[1]) > VERSION:
        raise ModelError(
            f"The checkpoint {path} has format version {int(start[1])}, and this release reads "
            f"up to version {VERSION}. It was left untouched. Upgrade qutip-fcs."
        )
    match = _HEADER.match(content[: len(header())] + header()[len(content) :])
    if match:
        return int(match[2]), int(match[3], 16)
    if start:
        raise _damaged(path, "its first line is garbled")
    raise ModelError(f"The checkpoint {path} is not a sweep checkpoint. {UNTOUCHED}")


def _read_block(block: bytes, length: int, checksum: int, path: Path) -> tuple[bytes, list[Record]]:
    """Return the whole lines of a version 1 block, and their records."""
    missing = length - len(block)
    wrong = _damaged(path, "its length or checksum is wrong")
    if (not missing and zlib.crc32(block) != checksum) or (
        0 < missing < _SHORTEST_LINE and block.endswith(b"\n")
    ):
        raise wrong
    *lines, last = block.split(b"\n")
    try:
        records = [_record(text) for text in lines]
    except (ValueError, AttributeError):
        raise wrong from None
    try:
        return block, [*records, _record(last)]
    except ValueError:
        return block[: len(block) - len(last)], records


def parse(content: bytes, path: Path) -> Saved:
    # A transfer as text may have changed the line ends.
    content = content.replace(b"\r\n", b"\n")
    length, checksum = _read_header(content, path)
    start = len(header()) + 1
    block, records = _read_block(content[start : start + length], length, checksum, path)
    saved = Saved(header(block))
    for record in records:
        saved.apply(record | {"run": saved.header.decode(), "write": 0})
    for text in content[start + length :].split(b"\n"):
        stored, _, data = text.partition(b" ")
        if data and stored == b"%08x" % zlib.crc32(data):
            saved.apply(_record(data))
    if saved.points and saved.description is None:
        raise _damaged(path, "the line that lists its values is garbled")
    return saved


@contextmanager
def explained(path: Path, doing: str) -> Iterator[None]:
    """Turn an `OSError` into one that names the checkpoint."""
    try:
        yield
    except _FileError:
        raise
    except OSError as error:
        raise _FileError(
            f"Cannot {doing} the checkpoint {path}: {error.strerror or error}. Any points saved in "
            "it are intact: put that right, and run again."
        ) from error


def as_path(value: Any, name: str) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise ModelError(f"`{name}` must be the path of a file, got {describe(value)}.")
    # `build` may change the working directory.
    return Path(value).absolute()


def read(path: Path) -> Saved:
    with explained(path, "read"):
        content = path.read_bytes()
    return parse(content, path)
