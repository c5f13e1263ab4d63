"""Computes the points that a checkpoint lacks, and saves each as it finishes."""

from collections.abc import Callable, Mapping
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from typing import Any

from qutip_fcs._results.sweep import Point
from qutip_fcs._studies.parallel.dispatch import WorkerDied
from qutip_fcs._studies.parallel.rounds import Callbacks, PointStream
from qutip_fcs._studies.points import Job
from qutip_fcs._support.errors import FCSError

from . import reader
from .resume import Resumption
from .writer import Writer

#: Yields the points at these positions, given how often a process has died at each.
Compute = Callable[[list[int], Mapping[int, int], Callbacks], PointStream]


def gathered(compute: Compute, positions: list[int]) -> dict[int, Point]:
    return {point["index"]: point for part in compute(positions, {}, Callbacks()) for point in part}


def with_checkpoint(
    path: Path, description: dict[str, Any], job: Job, compute: Compute, verify: bool
) -> dict[int, Point]:
    """Return all the points of the sweep, by their positions in its values."""
    saved = reader.read(path) if path.exists() else reader.Saved()
    resumed = Resumption(path, saved, description, job)
    points, recompute = dict(resumed.finished), partial(gathered, compute)
    todo = [k for k in range(len(description["values"])) if k not in points]
    if not todo:
        if resumed.check(recompute, verify=verify) or resumed.rearranged:
            # The numbers are right whether or not this is recorded, and the file may be read-only.
            with suppress(FCSError), closing(Writer(path, saved)) as writer:
                writer.begin(resumed.description)
        return points
    with closing(Writer(path, saved)) as writer:
        resumed.check(recompute, verify=verify)
        writer.begin(resumed.description)
        callbacks = Callbacks(writer.started, writer.stopped)
        try:
            with closing(compute(todo, resumed.deaths, callbacks)) as finishing:
                for finished in finishing:
                    writer.add(finished)
                    points |= {point["index"]: point for point in finished}
        except BaseException as error:
            if not isinstance(error, WorkerDied):
                with suppress(FCSError):
                    writer.interrupted()
            raise
        writer.finish()
    return points
