"""Locks a checkpoint against a second run, where the file system can."""

import errno
import os
import struct
import sys
import weakref
from contextlib import suppress
from pathlib import Path

# Some systems bar all access to locked bytes, so the lock lies far beyond the end of the file.
_LOCK_OFFSET = 2**40


class Locked(Exception):
    """Another run holds the lock."""


def _acquire(descriptor: int) -> None:
    """Take a lock that belongs to the open file. A POSIX one would not keep a thread out."""
    if sys.platform == "win32":
        import msvcrt

        os.lseek(descriptor, _LOCK_OFFSET, os.SEEK_SET)
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        return
    import fcntl

    if sys.platform == "linux":
        try:
            request = struct.pack("hhqqq", fcntl.F_WRLCK, os.SEEK_SET, _LOCK_OFFSET, 1, 0)
            fcntl.fcntl(descriptor, fcntl.F_OFD_SETLK, request)
            return
        except (BlockingIOError, PermissionError):
            raise
        except (OSError, AttributeError):
            pass
    fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


class FileLock:
    """Holds a file, which it creates if need be, until `release` or the end of the process."""

    def __init__(self, path: Path) -> None:
        self._file = path.open("ab", buffering=0)
        _held.add(self)
        try:
            with suppress(ImportError):
                _acquire(self._file.fileno())
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                self.release()
                raise Locked from None

    def release(self) -> None:
        self._file.close()


_held: weakref.WeakSet[FileLock] = weakref.WeakSet()


def _release_in_child() -> None:
    """A forked worker would otherwise keep the lock after the run has ended."""
    for lock in list(_held):
        lock.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_release_in_child)
