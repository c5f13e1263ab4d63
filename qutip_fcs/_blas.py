"""Limits the threads of BLAS for a while, and puts them back.

The limit belongs to the whole process. If calls that overlap in several threads each saved and
restored it, it would stay changed. So the first call saves it, and the last restores it.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController


class _Limits:
    """The limits in force, and each library's own number of threads from before them."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self._wanted: dict[object, int] = {}
        self._own: dict[str, tuple[Any, int]] = {}

    def add(self, key: object, threads: int) -> None:
        for library in ThreadpoolController().select(user_api="blas").lib_controllers:
            self._own.setdefault(library.filepath, (library, library.num_threads))
        self._wanted[key] = threads
        self._apply()

    def remove(self, key: object) -> None:
        self._wanted.pop(key, None)
        self._apply()

    def reset_after_fork(self) -> None:
        """The calls that hold limits go on in the parent only."""
        self.lock = threading.Lock()
        self._wanted.clear()
        self._apply()

    def _apply(self) -> None:
        for library, own in self._own.values():
            library.set_num_threads(min([own, *self._wanted.values()]))
        if not self._wanted:
            self._own.clear()


_limits = _Limits()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_limits.reset_after_fork)


@contextmanager
def limited_blas(threads: int) -> Iterator[None]:
    """Let BLAS use at most this many threads. A lower limit of the user's stays."""
    key = object()
    try:
        with _limits.lock:
            _limits.add(key, threads)
        yield
    finally:
        with _limits.lock:
            _limits.remove(key)
