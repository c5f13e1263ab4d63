"""Hands runs of neighbouring points to an executor, which does all the scheduling.

A task returns after about a second, so that finished points are saved and shown at once. The rest
of its run is then submitted again, normally to the same worker, which has kept its continuation.
"""

import os
import threading
import time
import uuid
from collections import deque
from collections.abc import Generator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from itertools import pairwise
from typing import Any

import numpy as np

from .._errors import FCSError
from .continuation import Continuation
from .points import Job, Point, solve_point

Run = list[tuple[int, Any]]

_TASK_SECONDS = 1.0
# A shorter run is not worth splitting for an idle worker.
_SHORTEST_SPLIT = 4
_worker = threading.local()


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def count_workers(executor: Any) -> int:
    """Ask the executor, as far as it can be asked: `concurrent.futures` has no public way."""
    for name in ("num_workers", "_max_workers"):
        if isinstance(count := getattr(executor, name, None), int) and count > 0:
            return count
    if hasattr(getattr(executor, "_client", None), "nthreads"):  # Dask
        return sum(executor._client.nthreads().values()) or _cores()
    return _cores()


def _shared_cores(workers: int) -> Any:
    """Limit the BLAS threads to one worker's share, never raising a limit that the user set."""
    from threadpoolctl import ThreadpoolController

    controller = ThreadpoolController()
    present = [library["num_threads"] for library in controller.info()]
    return controller.limit(limits=max(1, min([_cores() // workers, *present])))


def _task(job: Job, sweep_id: str, workers: int, run: Run) -> list[Point]:
    """Solve the first points of a run, in a worker."""
    key, continuation = vars(_worker).pop("kept", (None, None))
    if key != (sweep_id, run[0][0]):
        continuation = Continuation(job.request)
    points: list[Point] = []
    deadline = time.monotonic() + _TASK_SECONDS
    with _shared_cores(workers):
        for index, value in run:
            if points and time.monotonic() > deadline:
                _worker.kept = (sweep_id, index), continuation
                break
            points.append(solve_point(job, continuation, index, value))
    return points


def in_turn(job: Job, todo: Run) -> Generator[Point, None, None]:
    continuation = Continuation(job.request)
    for index, value in todo:
        yield solve_point(job, continuation, index, value)


def in_parallel(
    job: Job, todo: Run, executor: Executor, workers: int
) -> Generator[Point, None, None]:
    """Yield the points as they finish."""
    cuts = np.linspace(0, len(todo), min(workers, len(todo)) + 1).astype(int)
    waiting = deque(todo[start:stop] for start, stop in pairwise(cuts))
    running: dict[Future[list[Point]], Run] = {}
    sweep_id = uuid.uuid4().hex
    failure: BaseException | None = None
    # Workers that are threads share this process's limit, which must be put back exactly once.
    with _shared_cores(workers):
        try:
            while running or (waiting and not failure):
                while waiting and not failure:
                    run = waiting.popleft()
                    if len(running) + len(waiting) + 1 < workers and len(run) >= _SHORTEST_SPLIT:
                        waiting.append(run[len(run) // 2 :])
                        run = run[: len(run) // 2]
                    try:
                        running[executor.submit(_task, job, sweep_id, workers, run)] = run
                    except Exception as error:
                        failure = error
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    run = running.pop(future)
                    if future.exception():
                        failure = failure or future.exception()
                        continue
                    yield from future.result()
                    if rest := run[len(future.result()) :]:
                        waiting.append(rest)
        finally:
            for future in running:
                future.cancel()
    if failure:
        raise FCSError(
            f"The `executor` failed with {type(failure).__name__}: {failure}. A process pool needs "
            "`build` and `e_ops` that can be pickled, so defined at the top of a module; a worker "
            "that dies has often run out of memory. A checkpoint keeps the finished points."
        ) from failure
