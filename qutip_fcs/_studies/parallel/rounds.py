"""The order in which points are tried after a crash, and the loop without an executor."""

import logging
from collections.abc import Callable, Generator, Iterable, Mapping
from typing import NamedTuple

from qutip_fcs._results.sweep import Point
from qutip_fcs._studies.continuation import Continuation
from qutip_fcs._studies.points import Batch, Job, listing, solve_point

#: Yields the points in groups, as they finish.
PointStream = Generator[list[Point], None, None]

# A warning could be filtered or made fatal, and the process may not live to return.
log = logging.getLogger("qutip_fcs")


class Callbacks(NamedTuple):
    """Called with the points that start and stop, so that a rerun knows where this run died."""

    started: Callable[[Iterable[int]], None] = lambda _: None
    stopped: Callable[[Iterable[int]], None] = lambda _: None


def rounds(todo: Batch, deaths: Mapping[int, int]) -> Generator[tuple[int, Batch], None, None]:
    """Put last the points during which earlier runs died, so that the rest get done."""
    for died in sorted({deaths.get(index, 0) for index, _ in todo}):
        batch = [point for point in todo if deaths.get(point[0], 0) == died]
        if died:
            log.warning(
                "Now trying %s, during which %d earlier run(s) or worker(s) died. If this run dies "
                "too, `load_sweep` reads the finished points, and the others can be left out of "
                "`values`.",
                listing(batch),
                died,
            )
        yield died, batch


def compute_serially(
    job: Job, todo: Batch, deaths: Mapping[int, int], callbacks: Callbacks
) -> PointStream:
    """Yield the points one by one, computed in this thread."""
    continuation = Continuation(job.request)
    for _, batch in rounds(todo, deaths):
        for index, value in batch:
            callbacks.started([index])
            yield [solve_point(job, continuation, index, value)]
