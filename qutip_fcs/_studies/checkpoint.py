"""The checkpoint file of a sweep. docs/sweeps.md specifies the format.

A record is appended and flushed to disk before the first line is changed to take it in. So at any
moment that line describes a whole, checksummed log, and whatever follows it can be ignored.
"""

import json
import os
import re
import sys
import uuid
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from numbers import Complex, Integral, Real
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from .._errors import FCSError, ModelError
from .._model.matrices import describe

VERSION = 1
_FIRST_LINE = "qutip-fcs sweep {:04d} {:016d} {:08x}\n"
_START = len(_FIRST_LINE.format(0, 0, 0))
_UNTOUCHED = "It was left untouched. Give another path, or delete it to start again."


class _FileError(FCSError, OSError):
    """The checkpoint cannot be read or written."""


def encode(value: Any) -> Any:
    """Return a value as JSON data. What JSON lacks becomes an object with a single key."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    if isinstance(value, Complex):
        return {"complex": [float(value.real), float(value.imag)]}
    if isinstance(value, list | tuple):
        items = [encode(item) for item in value]
        return items if isinstance(value, list) else {"tuple": items}
    if isinstance(value, Mapping):
        return {"dict": [[encode(key), encode(item)] for key, item in value.items()]}
    raise ModelError(
        "With a checkpoint, `values` and all names must be numbers, strings, or tuples, lists and "
        f"dicts of them, got {describe(value)}. Sweep over an index instead."
    )


def decode(data: Any) -> Any:
    if isinstance(data, list):
        return [decode(item) for item in data]
    if not isinstance(data, dict):
        return data
    ((tag, items),) = data.items()
    parts = decode(items)
    return complex(*parts) if tag == "complex" else tuple(parts) if tag == "tuple" else dict(parts)


def _line(record: Mapping[str, Any]) -> bytes:
    data = {key: encode(value) for key, value in record.items()}
    return json.dumps(data, separators=(",", ":")).encode() + b"\n"


def _parse(content: bytes, path: Path) -> tuple[list[dict[str, Any]], bytes]:
    """Return the records, and the bytes that hold them."""
    start = re.match(rb"qutip-fcs sweep (\d{4}) ", content)
    if start and int(start[1]) > VERSION:
        raise ModelError(
            f"The checkpoint {path} has format version {int(start[1])}, and this release reads "
            f"up to version {VERSION}. It was left untouched. Upgrade qutip-fcs."
        )
    length = content[21:37]
    body = content[_START : _START + int(length)] if length.isdigit() else b""
    if (
        not body
        or content[:_START] != _FIRST_LINE.format(VERSION, len(body), zlib.crc32(body)).encode()
    ):
        cause = (
            "is damaged: its length or checksum is wrong" if start else "is not a sweep checkpoint"
        )
        raise ModelError(f"The checkpoint {path} {cause}. {_UNTOUCHED}")
    records = [json.loads(line) for line in body.splitlines()]
    return [{key: decode(data) for key, data in record.items()} for record in records], body


@contextmanager
def _explained(path: Path, doing: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise _FileError(
            f"Cannot {doing} the checkpoint {path}: {error.strerror or error}. Any points saved in "
            "it are intact: put that right, and run again."
        ) from error


def as_path(value: Any, name: str) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise ModelError(f"`{name}` must be the path of a file, got {describe(value)}.")
    return Path(value)


def read(path: Path) -> list[dict[str, Any]]:
    """Return the description of the sweep, then its points."""
    with _explained(path, "read"):
        content = path.read_bytes()
    return _parse(content, path)[0]


def different_sweep(path: Path, how: str) -> ModelError:
    return ModelError(f"The checkpoint {path} is from a different sweep: {how}. {_UNTOUCHED}")


def _write(file: BinaryIO, offset: int, data: bytes) -> None:
    file.seek(offset)
    while data:
        data = data[file.write(data) :]
    os.fsync(file.fileno())


def create(path: Path, description: Mapping[str, Any]) -> None:
    """Start a checkpoint, which appears whole or not at all."""
    body = _line(description)
    draft = path.with_name(f"{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    with _explained(path, "write"):
        try:
            with draft.open("xb", buffering=0) as file:
                _write(
                    file,
                    0,
                    _FIRST_LINE.format(VERSION, len(body), zlib.crc32(body)).encode() + body,
                )
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


def _lock(file: BinaryIO, path: Path) -> None:
    """Keep a second run out, where the file system can."""
    if sys.platform != "win32":
        import fcntl

        with suppress(OSError):
            try:
                fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except (BlockingIOError, PermissionError):
                raise ModelError(
                    f"The checkpoint {path} is in use by another process. Wait for it, or give "
                    "another path."
                ) from None


class Appender:
    """Adds points to a checkpoint."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with _explained(path, "write"):
            self._file = path.open("r+b", buffering=0)
        try:
            _lock(self._file, path)
            body = _parse(self._file.read(), path)[1]
        except BaseException:
            self.close()
            raise
        self._length, self._checksum = len(body), zlib.crc32(body)

    def add(self, point: Mapping[str, Any]) -> None:
        line = _line(point)
        length, checksum = self._length + len(line), zlib.crc32(line, self._checksum)
        with _explained(self._path, "write"):
            self._file.truncate(_START + self._length)
            _write(self._file, _START + self._length, line)
            _write(self._file, 0, _FIRST_LINE.format(VERSION, length, checksum).encode())
        self._length, self._checksum = length, checksum

    def close(self) -> None:
        self._file.close()
