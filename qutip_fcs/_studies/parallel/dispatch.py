"""Hands the points of a sweep to an executor, in runs of neighbours.

A task holds about a second's work from the front of a run. The next task of that run normally goes
to the same worker, which has kept its continuation. An idle worker takes half of the longest run.
"""

import logging
import os
import time
import uuid
from collections import Counter, deque
from collections.abc import Callable, Generator, Iterable, Mapping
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
from typing import Any, NamedTuple

import numpy as np

from qutip_fcs._results.sweep import Point
from qutip_fcs._studies.continuation import Continuation
from qutip_fcs._studies.points import Batch, Job, listing, solve_point
from qutip_fcs._support.blas import limited_blas
from qutip_fcs._support.errors import FCSError

from . import executors, worker
from .worker import Place, Reply, Task

Finished = Generator[list[Point], None, None]

# Seconds between two counts of the workers, and to wait for a group of new ones to answer.
_RECOUNT_SECONDS, _GATHER_SECONDS = 0.5, 2.0
# A worker may take this long to restart. Then the user is told that there is none.
_PATIENCE_SECONDS = 30.0
# A batch grows at most this much, so that a worker's death puts few points under suspicion.
_GROWTH = 4
# A time limit can end two runs on the same points. After more deaths they go one at a time.
_DEATHS_IN_PARALLEL = 2
_KILLED = "its worker died while computing it, which is often for lack of memory"

# A warning could be filtered or made fatal, and the process may not live to return.
_log = logging.getLogger("qutip_fcs")


class WorkerDied(FCSError):
    """A worker died, and the executor cannot go on."""


class Journal(NamedTuple):
    """Told which points are being computed, so that a later run knows where this one died."""

    started: Callable[[Iterable[int]], None] = lambda _: None
    stopped: Callable[[Iterable[int]], None] = lambda _: None


def _rounds(todo: Batch, deaths: Mapping[int, int]) -> Generator[tuple[int, Batch], None, None]:
    """Put last the points during which earlier runs died, so that the rest get done."""
    for died in sorted({deaths.get(index, 0) for index, _ in todo}):
        batch = [point for point in todo if deaths.get(point[0], 0) == died]
        if died:
            _log.warning(
                "Now trying %s, during which %d earlier run(s) or worker(s) died. If this run dies "
                "too, `load_sweep` reads the finished points, and the others can be left out of "
                "`values`.",
                listing(batch),
                died,
            )
        yield died, batch


def in_turn(job: Job, todo: Batch, deaths: Mapping[int, int], journal: Journal) -> Finished:
    continuation = Continuation(job.request)
    for _, batch in _rounds(todo, deaths):
        for index, value in batch:
            journal.started([index])
            yield [solve_point(job, continuation, index, value)]


@dataclass
class _Run:
    """Neighbouring points that no worker has yet, and how many go into the next task."""

    points: Batch
    size: int = 1


class Dispatcher:
    """Keeps an executor's workers busy, as they come and go."""

    def __init__(self, job: Job, executor: Any, workers: int | None) -> None:
        self._job, self._executor, self._fixed = job, executor, workers
        self._sweep, self._numbers = uuid.uuid4().hex, count()
        self._workers, self._counted_at, self._staffed_at = 1, -np.inf, time.monotonic()
        self._running: dict[Future[Reply], tuple[_Run, Batch, Any]] = {}
        self._waiting: deque[_Run] = deque()
        #: Where each worker runs, with the one that answered last at the end.
        self._seen: dict[Any, Place] = {}
        #: How many workers have been sent an empty task, to learn where they are.
        self._called = 0
        self._suspects: Batch = []
        self._journal = Journal()
        self._failure: FCSError | None = None
        self._width, self._singly = 0, False

    def close(self) -> None:
        for future in self._running:
            future.cancel()
        if isinstance(self._executor, executors.SeparateProcesses):
            self._executor.shutdown()

    def compute(self, todo: Batch, deaths: Mapping[int, int], journal: Journal) -> Finished:
        """Yield the points as they finish."""
        self._journal, self._width = journal, len(todo)
        # Threads share this process's limit, which would come and go with each of their tasks.
        with ExitStack() as stack:
            if isinstance(self._executor, ThreadPoolExecutor):
                stack.enter_context(limited_blas(worker.blas_threads(Place.here(), self._places())))
            yield from self._in_rounds(todo, deaths)

    def _in_rounds(self, todo: Batch, deaths: Mapping[int, int]) -> Finished:
        for died, batch in _rounds(todo, deaths):
            alone = died > _DEATHS_IN_PARALLEL and not executors.survives_deaths(self._executor)
            yield from self._round(batch, 1 if alone else len(batch), singly=died > 0)
            while suspects := sorted(self._suspects, key=lambda point: point[0]):
                self._suspects = []
                yield from self._round(suspects, len(suspects), singly=True)

    def _round(self, todo: Batch, width: int, *, singly: bool) -> Finished:
        self._width, self._singly = width, singly
        cuts = np.linspace(0, len(todo), self._capacity() + 1).astype(int)
        self._waiting.extend(_Run(todo[start:stop]) for start, stop in pairwise(cuts))
        while True:
            while len(self._running) < self._capacity() and not self._failure:
                if not (run := self._next_run()):
                    break
                self._submit(run)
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
        return min(self._fixed or self._workers or 1, self._width)

    def _recount(self) -> None:
        executors.restore_workers(self._executor)
        self._workers = executors.count_workers(self._executor)
        self._counted_at = time.monotonic()
        if self._workers:
            self._staffed_at = self._counted_at
        elif self._counted_at > self._staffed_at + _PATIENCE_SECONDS:
            self._staffed_at = np.inf
            _log.warning("The cluster has no workers. The sweep waits until some are started.")

    def _next_run(self) -> _Run | None:
        if self._waiting:
            return self._waiting.popleft()
        # A run keeps a point for the worker that has only been asked where it is.
        spare = [(len(run.points) - (not batch), run) for run, batch, _ in self._running.values()]
        length, longest = max(spare, key=lambda pair: pair[0], default=(0, None))
        if not (length and longest):
            return None
        half = len(longest.points) - (length + 1) // 2
        longest.points, taken = longest.points[:half], longest.points[half:]
        return _Run(taken)

    def _places(self) -> Counter[Place]:
        expected = self._capacity()
        if executors.is_local(self._executor):
            expected = min(expected, self._workers)
        places = Counter(list(self._seen.values())[-expected:])
        if executors.is_local(self._executor):
            places[Place.here()] += expected - places.total()
        return places

    def _submit(self, run: _Run) -> None:
        newcomer = len(self._running) >= self._called
        self._called += newcomer
        size = 0 if newcomer else run.size
        batch, run.points = run.points[:size], run.points[size:]
        following = run.points[0][0] if run.points else None
        family = os.getpid(), executors.pool_processes(self._executor)
        task = Task(
            self._job, batch, self._sweep, next(self._numbers), following, self._places(), *family
        )
        if batch:
            self._journal.started(index for index, _ in batch)
        try:
            future = self._executor.submit(worker.run, task)
        except Exception as error:
            future = Future()
            future.set_exception(error)
        self._running[future] = run, batch, self._executor

    def _next_done(self) -> set[Future[Reply]]:
        done = wait(self._running, _RECOUNT_SECONDS, FIRST_COMPLETED).done
        asked = [future for future, (_, batch, _) in self._running.items() if not batch]
        if done.intersection(asked) and not executors.is_local(self._executor):
            # The first points already need to know who shares a node.
            done |= wait(asked, _GATHER_SECONDS).done
        return done

    def _collect(self, future: Future[Reply]) -> list[Point]:
        run, batch, executor = self._running.pop(future)
        try:
            reply = future.result()
        except (Exception, SystemExit) as error:
            points = self._recover(error, batch, executor)
            run.size = 1
        else:
            points = reply.points
            self._seen.pop((reply.place.host, reply.worker), None)
            self._seen[reply.place.host, reply.worker] = reply.place
            if rest := batch[len(points) :]:
                self._journal.stopped(index for index, _ in rest)
                run.points = rest + run.points
            if points and not self._singly:
                fitting = worker.TASK_SECONDS * len(points) / max(reply.seconds, 1e-6)
                run.size = max(1, min(int(fitting), _GROWTH * len(points)))
        if run.points:
            self._waiting.appendleft(run)
        return points

    def _recover(self, error: BaseException, batch: Batch, executor: Any) -> list[Point]:
        """Deal with a task that failed. Return its point, if that is known to be the cause."""
        died = executors.is_death(error)
        if died and isinstance(executor, ProcessPoolExecutor):
            # One death fails all the tasks of a pool.
            if executor is self._executor:
                self._executor, self._called = executors.SeparateProcesses(executor), 0
        elif not (died and batch and executors.survives_deaths(executor)):
            self._failure = self._failure or self._explained(error, batch if died else [])
            return []
        elif len(batch) == 1:
            return [{"index": batch[0][0], "failure": _KILLED, "fatal": True}]
        self._suspects += batch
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
