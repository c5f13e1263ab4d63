"""Limits the threads of BLAS for a while, and puts them back.

For most libraries the limit belongs to the whole process. If overlapping calls in several threads
each saved and restored it, it would stay changed. So only the first of them does. The others share
its limit while it lasts: that affects their speed alone.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController

from .locks import ForkSafeLock

_lock = ForkSafeLock()
#: The thread that has set the limit, that limit, and what restores the one before.
_held: dict[int, tuple[int, Any]] = {}


def _restore_after_fork() -> None:
    """The thread that holds the limit goes on in the parent only, unless it is the one to fork."""
    for thread in _held.keys() - {threading.get_ident()}:
        with _held.pop(thread)[1]:
            pass


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_restore_after_fork)


@contextmanager
def limited_blas(threads: int) -> Iterator[None]:
    """Let BLAS use at most this many threads. A lower limit of the user's stays."""
    me, undo = threading.get_ident(), ExitStack()
    try:
        with _lock.held:
            # A library that does not show another thread's limit has one for each thread.
            above = max([threads, *(held[0] for thread, held in _held.items() if thread != me)])
            blas = ThreadpoolController().select(user_api="blas")
            paths = [info["filepath"] for info in blas.info() if info["num_threads"] > above]
            libraries = blas.select(filepath=paths)
            before = libraries.limit(limits=None)
            if not _held:
                undo.callback(_held.clear)
                _held[me] = threads, before
            # Restoring twice leaves nothing changed if Ctrl-C interrupts it once.
            undo.enter_context(before)
            undo.callback(before.restore_original_limits)
            libraries.limit(limits=threads)
        yield
    finally:
        with _lock.held:
            undo.close()
