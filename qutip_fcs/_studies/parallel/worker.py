"""One task of a parallel sweep, as it runs in a worker."""

import multiprocessing
import os
import socket
import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

from qutip_fcs._results.sweep import Point
from qutip_fcs._studies.continuation import Continuation
from qutip_fcs._studies.points import Batch, Job, solve_point
from qutip_fcs._support.blas import limited_blas
from qutip_fcs._support.locks import ForkSafeLock

#: A task returns after about this many seconds, so that its points are saved and shown.
TASK_SECONDS = 1.0
# A probe (an empty task) lasts this long, so that one worker does not take all of them.
_PROBE_SECONDS = 0.02
# Seconds between two checks that the parent process is alive. Both were chosen by trial.
_WATCH_SECONDS = 0.5
# Shares of cores such as 1/3 can add up to just below a whole number.
_ROUNDING = 1e-9


class Place(NamedTuple):
    """A node, and the cores that a process may use on it."""

    host: str
    cores: frozenset[int]

    @classmethod
    def here(cls) -> "Place":
        known = hasattr(os, "sched_getaffinity")
        cores = os.sched_getaffinity(0) if known else range(os.cpu_count() or 1)
        return cls(socket.gethostname(), frozenset(cores))


class Task(NamedTuple):
    """What is sent to a worker."""

    job: Job
    batch: Batch
    #: Names the sweep, and this task in it. Dask would answer an equal task from its cache.
    sweep: str
    number: int
    #: The point that should come to the same worker after the batch, if any.
    following: int | None
    #: How many workers run in each place.
    places: Mapping[Place, int]
    #: The process that runs the sweep, and the processes of its local pool.
    parent: int
    pool: tuple[int, ...]


class Reply(NamedTuple):
    """What a worker sends back."""

    #: The first points of the batch: all, unless they took too long.
    points: list[Point]
    seconds: float
    place: Place
    #: The process and the thread.
    worker: tuple[int, int]


def _allotted_cores(sharing: int) -> float:
    """Return the cores that a batch system or a container allows, without binding to them."""
    allotted = float("inf")
    with suppress(KeyError, ValueError):
        allotted = int(os.environ["SLURM_CPUS_PER_TASK"])
    with suppress(OSError, ValueError):
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_bytes().split()
        allotted = min(allotted, int(quota) / int(period) / sharing)
    return allotted


def blas_threads(place: Place, places: Mapping[Place, int]) -> int:
    """Return a worker's share of its cores, given all the workers that may use each."""
    near = {other.cores: count for other, count in places.items() if other.host == place.host}
    users = (sum(n for cores, n in near.items() if core in cores) for core in place.cores)
    share = sum(1 / max(count, 1) for count in users)
    return max(1, int(min(share, _allotted_cores(max(sum(near.values()), 1))) + _ROUNDING))


class _ParentWatch(threading.Thread):
    """Ends this process when its parent has ended. A process pool would wait for ever."""

    def __init__(self, parent: int) -> None:
        super().__init__(daemon=True)
        self.process, self._parent = os.getpid(), parent
        #: The pool's other workers: one that never gets a task has no watch of its own.
        self.others: dict[int, psutil.Process] = {}

    def run(self) -> None:
        with suppress(psutil.NoSuchProcess):
            parent = psutil.Process(self._parent)
            while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
                time.sleep(_WATCH_SECONDS)
        for other in list(self.others.values()):
            with suppress(psutil.Error):
                other.kill()
        os._exit(1)


_watch: _ParentWatch | None = None
_watch_lock = ForkSafeLock()
# Holds a worker's continuation from one task to the next.
_thread_state = threading.local()


def _end_with_parent(task: Task) -> None:
    """End this worker when the sweep's process ends, if that process started it."""
    global _watch  # noqa: PLW0603
    parent = multiprocessing.parent_process()
    if parent is None or parent.pid != task.parent:
        return
    with _watch_lock.held:
        if _watch is None or _watch.process != os.getpid():
            _watch = _ParentWatch(task.parent)
            _watch.start()
        for pid in set(task.pool) - {os.getpid(), *_watch.others}:
            with suppress(psutil.Error):
                _watch.others[pid] = psutil.Process(pid)


def run(task: Task) -> Reply:
    """Solve the first points of a batch. An empty one is a probe of where the worker runs."""
    _end_with_parent(task)
    began, place = time.monotonic(), Place.here()
    points = _solve(task, blas_threads(place, task.places)) if task.batch else []
    if not points:
        time.sleep(_PROBE_SECONDS)
    return Reply(points, time.monotonic() - began, place, (os.getpid(), threading.get_ident()))


def _solve(task: Task, threads: int) -> list[Point]:
    key, continuation = vars(_thread_state).pop("continuation", (None, None))
    if key != (task.sweep, task.batch[0][0]):
        continuation = Continuation(task.job.request)
    points: list[Point] = []
    following, deadline = task.following, time.monotonic() + TASK_SECONDS
    with limited_blas(threads):
        for index, value in task.batch:
            if points and time.monotonic() > deadline:
                following = index
                break
            points.append(solve_point(task.job, continuation, index, value))
    if following is not None:
        _thread_state.continuation = (task.sweep, following), continuation
    return points
