"""Keeps the machine code of the kernels on disk, in place of numba's own cache.

That one overlooks changes to what a kernel calls, fails on a full disk or a damaged file, mixes up
signatures that two processes write at once, and writes into the package. Here there is no index:
each entry is one file with a checksum, named by all that its code depends on.
"""

import hashlib
import pickle
import sys
import time
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import compiler, serialize
from numba.core.caching import NullCache
from numba.misc.appdirs import user_cache_dir

from .kernel_source import spelled_out

# Entries go by age alone, so that installed versions and the nodes of a cluster can share a folder.
_KEPT_UNUSED_SECONDS = 60 * 24 * 3600
_SUFFIX = ".kernel"
_CHECKSUM_BYTES = hashlib.sha256().digest_size
# Hexadecimal digits of the key in a file's name: 128 bits, so that no two collide.
_KEY_DIGITS = 32


def _folder() -> Path:
    if numba.config.CACHE_DIR:
        return Path(numba.config.CACHE_DIR, "qutip-fcs")
    folder = Path(user_cache_dir("qutip-fcs", appauthor=False))
    # With no home folder, or an empty XDG_CACHE_HOME, that lies in the working directory.
    return folder if folder.is_absolute() else Path.home() / ".cache" / "qutip-fcs"


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _read(path: Path) -> bytes | None:
    stored = path.read_bytes()
    checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    if checksum != _checksum(path, content):
        return None
    with suppress(OSError):
        path.touch()
    return content


def _write(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    _remove_unused(path.parent)
    draft = path.with_name(uuid.uuid4().hex + _SUFFIX)
    try:
        draft.write_bytes(_checksum(path, content) + content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _remove_unused(folder: Path) -> None:
    for path in folder.glob("*" + _SUFFIX):
        with suppress(OSError):
            if path.stat().st_mtime < time.time() - _KEPT_UNUSED_SECONDS:
                path.unlink()


class KernelCache(NullCache):
    """The cache of one kernel. Any failure, of the disk or of numba's private API, is a miss."""

    def __init__(self, kernel: Any) -> None:
        self._kernel = kernel

    def _path(self, signature: Any, codegen: Any) -> Path:
        versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
        target = codegen.magic_tuple(), numba.config.OPT, numba.config.BOUNDSCHECK
        key = repr((spelled_out(self._kernel), signature, versions, target))
        digest = hashlib.sha256(key.encode()).hexdigest()[:_KEY_DIGITS]
        return _folder() / f"{self._kernel.__name__}-{digest}{_SUFFIX}"

    def load_overload(self, *arguments: Any, **_others: Any) -> Any:
        with suppress(Exception):
            signature, context = arguments
            context.refresh()
            if content := _read(self._path(signature, context.codegen())):
                return compiler.CompileResult._rebuild(context, *pickle.loads(content))
        return None

    def save_overload(self, *arguments: Any, **_others: Any) -> None:
        with suppress(Exception):
            signature, result = arguments
            # Such code holds addresses, which mean nothing to another process.
            if not result.library.has_dynamic_globals:
                _write(self._path(signature, result.codegen), serialize.dumps(result._reduce()))
