"""Distributes the points of a sweep over an executor, in chunks of neighbours.

A task holds about a second's work from the front of a chunk. The next task of that chunk normally
goes to the same worker, which has kept its continuation. A worker with nothing to do takes half of
the longest chunk (work stealing).
"""

import os
import time
import uuid
from collections import Counter, deque
from collections.abc import Mapping
from concurrent.futures import (
    FIRST_COMPLETED,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
    wait,
)
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import count, pairwise
from typing import Any

import numpy as np

from qutip_fcs._results.sweep import Point
from qutip_fcs._studies.points import Batch, Job, listing
from qutip_fcs._support.blas import limited_blas
from qutip_fcs._support.errors import FCSError

from . import executors, worker
from .rounds import Callbacks, PointStream, log, rounds
from .worker import Place, Reply, Task

# The times and the growth were chosen by trial. They affect only the scheduling.
# Seconds between two counts of the workers, as a count may be a call to a remote scheduler.
_RECOUNT_SECONDS = 0.5
# Seconds to wait for a group of new workers to answer their probes.
_GATHER_SECONDS = 2.0
# A worker may take this long to restart. Then the user is told that there is none.
_RESTART_SECONDS = 30.0
# A coarse clock can give a task a duration of zero, which is replaced by this.
_SHORTEST_TASK_SECONDS = 1e-6
# A batch grows at most this much, so that few points must be retried if its worker dies.
_GROWTH = 4
# A time limit can end two runs on the same points. After more deaths they go one at a time.
_DEATHS_IN_PARALLEL = 2
_KILLED = "its worker died while computing it, which is often for lack of memory"


class WorkerDied(FCSError):
    """A worker died, and the executor cannot go on."""


@dataclass
class _Chunk:
    """Neighbouring points that no worker has yet, and how many go into the next task."""

    points: Batch
    size: int = 1


class Dispatcher:
    """Keeps an executor's workers busy, as they come and go."""

    def __init__(self, job: Job, executor: Any, workers: int | None) -> None:
        self._job, self._executor, self._requested_workers = job, executor, workers
        self._sweep, self._numbers = uuid.uuid4().hex, count()
        self._workers, self._counted_at, self._had_workers_at = 1, -np.inf, time.monotonic()
        self._running: dict[Future[Reply], tuple[_Chunk, Batch, Any]] = {}
        self._waiting: deque[_Chunk] = deque()
        #: Where each worker runs, with the one that answered last at the end.
        self._worker_places: dict[Any, Place] = {}
        #: How many workers have been sent a probe: an empty task, to learn where they run.
        self._probed = 0
        #: The points of tasks whose worker died. They are retried one to a task.
        self._to_retry: Batch = []
        self._callbacks = Callbacks()
        self._failure: FCSError | None = None
        #: The most tasks to run at once, and whether each holds only one point.
        self._most_tasks, self._one_per_task = 0, False

    def close(self) -> None:
        for future in self._running:
            future.cancel()
        if isinstance(self._executor, executors.SeparateProcesses):
            self._executor.shutdown()

    def compute(self, todo: Batch, deaths: Mapping[int, int], callbacks: Callbacks) -> PointStream:
        """Yield the points as they finish."""
        self._callbacks, self._most_tasks = callbacks, len(todo)
        # Threads share this process's limit, which would come and go with each of their tasks.
        with ExitStack() as stack:
            if isinstance(self._executor, ThreadPoolExecutor):
                stack.enter_context(limited_blas(worker.blas_threads(Place.here(), self._places())))
            yield from self._in_rounds(todo, deaths)

    def _in_rounds(self, todo: Batch, deaths: Mapping[int, int]) -> PointStream:
        for died, batch in rounds(todo, deaths):
            alone = died > _DEATHS_IN_PARALLEL and not executors.survives_deaths(self._executor)
            yield from self._round(batch, 1 if alone else len(batch), one_per_task=died > 0)
            while retry := sorted(self._to_retry, key=lambda point: point[0]):
                self._to_retry = []
                yield from self._round(retry, len(retry), one_per_task=True)

    def _round(self, todo: Batch, most_tasks: int, *, one_per_task: bool) -> PointStream:
        self._most_tasks, self._one_per_task = most_tasks, one_per_task
        cuts = np.linspace(0, len(todo), self._capacity() + 1).astype(int)
        self._waiting.extend(_Chunk(todo[start:stop]) for start, stop in pairwise(cuts))
        while True:
            while len(self._running) < self._capacity() and not self._failure:
                if not (chunk := self._next_chunk()):
                    break
                self._submit(chunk)
            if not self._running:
                break
            for future in self._next_done():
                if points := self._collect(future):
                    yield points
        if self._failure:
            raise self._failure

    def _capacity(self) -> int:
        if time.monotonic() > self._counted_at + _RECOUNT_SECONDS:
            self._recount()
        return min(self._requested_workers or self._workers or 1, self._most_tasks)

    def _recount(self) -> None:
        executors.restore_workers(self._executor)
        self._workers = executors.count_workers(self._executor)
        self._counted_at = time.monotonic()
        if self._workers:
            self._had_workers_at = self._counted_at
        elif self._counted_at > self._had_workers_at + _RESTART_SECONDS:
            self._had_workers_at = np.inf
            log.warning("The cluster has no workers. The sweep waits until some are started.")

    def _next_chunk(self) -> _Chunk | None:
        if self._waiting:
            return self._waiting.popleft()
        # A chunk keeps one point for its own worker, if that has only had a probe.
        spare = [
            (len(chunk.points) - (not batch), chunk) for chunk, batch, _ in self._running.values()
        ]
        length, longest = max(spare, key=lambda pair: pair[0], default=(0, None))
        if not (length and longest):
            return None
        half = len(longest.points) - (length + 1) // 2
        longest.points, taken = longest.points[:half], longest.points[half:]
        return _Chunk(taken)

    def _places(self) -> Counter[Place]:
        expected = self._capacity()
        if executors.is_local(self._executor):
            expected = min(expected, self._workers)
        places = Counter(list(self._worker_places.values())[-expected:])
        if executors.is_local(self._executor):
            places[Place.here()] += expected - places.total()
        return places

    def _submit(self, chunk: _Chunk) -> None:
        is_probe = len(self._running) >= self._probed
        self._probed += is_probe
        size = 0 if is_probe else chunk.size
        batch, chunk.points = chunk.points[:size], chunk.points[size:]
        following = chunk.points[0][0] if chunk.points else None
        processes = os.getpid(), executors.pool_processes(self._executor)
        number, places = next(self._numbers), self._places()
        task = Task(self._job, batch, self._sweep, number, following, places, *processes)
        if batch:
            self._callbacks.started(index for index, _ in batch)
        try:
            future = self._executor.submit(worker.run, task)
        except Exception as error:
            future = Future()
            future.set_exception(error)
        self._running[future] = chunk, batch, self._executor

    def _next_done(self) -> set[Future[Reply]]:
        done = wait(self._running, _RECOUNT_SECONDS, FIRST_COMPLETED).done
        probes = [future for future, (_, batch, _) in self._running.items() if not batch]
        if done.intersection(probes) and not executors.is_local(self._executor):
            # The first points already need to know who shares a node.
            done |= wait(probes, _GATHER_SECONDS).done
        return done

    def _collect(self, future: Future[Reply]) -> list[Point]:
        chunk, batch, executor = self._running.pop(future)
        try:
            reply = future.result()
        except (Exception, SystemExit) as error:
            points = self._recover(error, batch, executor)
            chunk.size = 1
        else:
            points = reply.points
            self._worker_places.pop((reply.place.host, reply.worker), None)
            self._worker_places[reply.place.host, reply.worker] = reply.place
            if rest := batch[len(points) :]:
                self._callbacks.stopped(index for index, _ in rest)
                chunk.points = rest + chunk.points
            if points and not self._one_per_task:
                seconds = max(reply.seconds, _SHORTEST_TASK_SECONDS)
                fitting = worker.TASK_SECONDS * len(points) / seconds
                chunk.size = max(1, min(int(fitting), _GROWTH * len(points)))
        if chunk.points:
            self._waiting.appendleft(chunk)
        return points

    def _recover(self, error: BaseException, batch: Batch, executor: Any) -> list[Point]:
        """Deal with a task that failed. Return its point, if that is known to be the cause."""
        died = executors.is_death(error)
        if died and isinstance(executor, ProcessPoolExecutor):
            # One death fails all the tasks of a pool.
            if executor is self._executor:
                self._executor, self._probed = executors.SeparateProcesses(executor), 0
        elif not (died and batch and executors.survives_deaths(executor)):
            self._failure = self._failure or self._explained(error, batch if died else [])
            return []
        elif len(batch) == 1:
            return [{"index": batch[0][0], "failure": _KILLED, "fatal": True}]
        self._to_retry += batch
        return []

    def _explained(self, error: BaseException, batch: Batch) -> FCSError:
        cause = f"The `executor` failed with {type(error).__name__}: {error}"
        if batch:
            lost = batch + [point for _, other, _ in self._running.values() for point in other]
            failure: FCSError = WorkerDied(
                f"{cause}. A worker died during {listing(sorted(lost, key=lambda p: p[0]))}, "
                "which is often for lack of memory. With a checkpoint, a rerun does the rest first."
            )
        else:
            failure = FCSError(
                f"{cause}. A process pool needs `build` and `e_ops` that can be pickled, so "
                'defined at the top of a module, and `if __name__ == "__main__":` in the script. '
                "A checkpoint keeps the finished points."
            )
        failure.__cause__ = error
        return failure
