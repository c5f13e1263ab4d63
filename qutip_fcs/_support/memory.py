"""How much memory is left, and refusing work that would not fit in it."""

import gc
import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .errors import ResourceError

# Fewer bytes than this are not checked: asking the system takes longer than a small solve.
_ALWAYS_FITS = 2**25
_GB = 1e9
_REMEDY = "Lower the cutoffs, or run where there is more memory."
_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _control_group_room() -> Iterator[float]:
    """Yield the room under each enclosing cgroup limit: containers and batch jobs set these."""
    for line in _OWN_GROUPS.read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers:
            root, limit, held = _GROUPS, "memory.max", "anon"
        elif "memory" in controllers.split(","):
            root, limit, held = _GROUPS / "memory", "memory.limit_in_bytes", "total_rss"
        else:
            continue
        leaf = Path(group.lstrip("/"))
        for folder in (root / part for part in (leaf, *leaf.parents)):
            with suppress(OSError, ValueError):
                words = (folder / "memory.stat").read_text().split()
                yield int((folder / limit).read_text()) - int(words[words.index(held) + 1])


def _process_limit_room() -> Iterator[float]:
    """Yield the room under `ulimit -v` and `ulimit -d`."""
    import resource

    import psutil

    for limit, used in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
        cap = resource.getrlimit(limit)[0]
        if cap != resource.RLIM_INFINITY:
            yield cap - getattr(psutil.Process().memory_info(), used)


def _free_memory() -> Iterator[float]:
    import psutil

    yield psutil.virtual_memory().available


def available() -> float:
    """Return the bytes that this process can still allocate; infinity if the system won't say."""
    import psutil

    limits = (_process_limit_room, _control_group_room) if sys.platform == "linux" else ()
    rooms = [math.inf]
    for source in (_free_memory, *limits):
        with suppress(OSError, ValueError, psutil.Error):
            rooms.extend(source())
    return max(min(rooms), 0)


def fits(size: float) -> bool:
    """Tell whether `size` more bytes can be allocated."""
    return size < _ALWAYS_FITS or size < available()


def require(size: float, what: str, remedy: str = "") -> None:
    """Raise `ResourceError` unless `size` more bytes can be allocated for `what`."""
    if fits(size):
        return
    gc.collect()  # an earlier solver may still hold memory through a reference cycle
    if not fits(size):
        raise ResourceError(
            f"Not enough memory: {what} needs about {size / _GB:,.2f} GB, and "
            f"{available() / _GB:,.2f} GB are available. {remedy}{' ' * bool(remedy)}{_REMEDY}"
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
            f"{available() / _GB:,.2f} GB are available. {_REMEDY}"
        ) from error
