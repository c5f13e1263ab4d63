"""How much memory is left, and refusing work that would not fit in it."""

import ctypes
import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ._errors import ResourceError

# Asking the system takes longer than a small solve.
_ALWAYS_FITS = 2**25
_SMALLER = "Lower the cutoffs, or run where there is more memory."


def _kilobytes(path: str, key: str) -> int:
    for line in Path(path).read_text().splitlines():
        if line.startswith(key):
            return 1024 * int(line.split()[1])
    raise ValueError(key)


def _control_group_room() -> Iterator[float]:
    """Yield the room under each enclosing cgroup limit: containers and batch jobs set these."""
    for line in Path("/proc/self/cgroup").read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers:
            root, limit, held = Path("/sys/fs/cgroup"), "memory.max", "anon"
        elif "memory" in controllers.split(","):
            root, limit, held = Path("/sys/fs/cgroup/memory"), "memory.limit_in_bytes", "total_rss"
        else:
            continue
        leaf = Path(group.lstrip("/"))
        for folder in (root / part for part in (leaf, *leaf.parents)):
            with suppress(OSError, ValueError):
                words = (folder / "memory.stat").read_text().split()
                yield int((folder / limit).read_text()) - int(words[words.index(held) + 1])


def _linux_room() -> Iterator[float]:
    import resource

    yield _kilobytes("/proc/meminfo", "MemAvailable")
    for limit, used in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        cap = resource.getrlimit(limit)[0]
        if cap != resource.RLIM_INFINITY:
            yield cap - _kilobytes("/proc/self/status", used)
    yield from _control_group_room()


def available() -> float:
    """Return the bytes that this process can still allocate; infinity if the system won't say."""
    room = math.inf
    with suppress(OSError, ValueError):
        if sys.platform == "linux":
            for limit in _linux_room():
                room = min(room, limit)
        elif sys.platform == "win32":
            status = (ctypes.c_uint64 * 8)(64)  # MEMORYSTATUSEX, led by its own size
            if ctypes.windll.kernel32.GlobalMemoryStatusEx(status):
                room = status[2]
        else:
            room = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return max(room, 0)


def fits(size: float) -> bool:
    """Tell whether `size` more bytes can be allocated."""
    return size < _ALWAYS_FITS or size < available()


def require(size: float, what: str, remedy: str = "") -> None:
    """Raise `ResourceError` unless `size` more bytes can be allocated for `what`."""
    if not fits(size):
        raise ResourceError(
            f"Not enough memory: {what} needs about {size / 1e9:,.2f} GB, and "
            f"{available() / 1e9:,.2f} GB are available. {remedy}{' ' * bool(remedy)}{_SMALLER}"
        )


@contextmanager
def explained() -> Iterator[None]:
    """Turn an allocation that failed despite the estimates into a `ResourceError`."""
    try:
        yield
    except ResourceError:
        raise
    except MemoryError as error:
        raise ResourceError(
            f"Not enough memory: {str(error) or 'an allocation failed'}; "
            f"{available() / 1e9:,.2f} GB are available. {_SMALLER}"
        ) from error
