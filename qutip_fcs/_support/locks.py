"""Locks that a forked process can still take, though the thread that held them is gone."""

import os
import sys
import threading
import weakref
from functools import cached_property


class ForkSafeLock:
    """Take it by ``with lock.held``: no Ctrl-C can come between a bare lock and its block."""

    def __init__(self) -> None:
        self.held = threading.RLock()
        #: Set in a forked process if another thread held the lock, and so left its work half done.
        self.abandoned = False
        _locks.add(self)


_locks: weakref.WeakSet[ForkSafeLock] = weakref.WeakSet()


def _free_after_fork() -> None:
    for lock in _locks:
        if lock.held.acquire(blocking=False):
            lock.held.release()
        else:
            lock.held, lock.abandoned = threading.RLock(), True
    if sys.version_info < (3, 12):
        # There each cached property has a lock, which all the instances of its class share.
        modules = [m for name, m in sys.modules.items() if name.startswith("qutip_fcs.")]
        classes = [c for m in modules for c in vars(m).values() if isinstance(c, type)]
        for member in (member for c in classes for member in vars(c).values()):
            if isinstance(member, cached_property):
                vars(member)["lock"] = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_free_after_fork)
