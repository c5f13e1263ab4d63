"""Limits the threads of BLAS for a while, and puts them back.

For most libraries the limit belongs to the whole process. If overlapping calls in several threads
each saved and restored it, it would stay changed. So only the first of them does. The others share
its limit while it lasts: that affects their speed alone.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
#: The thread that has set the limit, and that limit.
_held: dict[int, int] = {}


def _forget_after_fork() -> None:
    global _lock  # noqa: PLW0603
    _lock = threading.Lock()
    _held.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_after_fork)


@contextmanager
def limited_blas(threads: int) -> Iterator[None]:
    """Let BLAS use at most this many threads. A lower limit of the user's stays."""
    me, undo = threading.get_ident(), ExitStack()
    try:
        with _lock:
            if not _held:
                _held[me] = threads
                undo.callback(_held.clear)
            # A library that does not show another thread's limit has one for each thread.
            above = threads if me in _held else max(threads, *_held.values())
            controller = ThreadpoolController().select(user_api="blas")
            paths = [info["filepath"] for info in controller.info() if info["num_threads"] > above]
            if paths:
                undo.enter_context(controller.select(filepath=paths).limit(limits=threads))
        yield
    finally:
        with _lock:
            undo.close()
