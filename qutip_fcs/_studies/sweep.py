"""Cumulants over a list of parameter values."""

import os
import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from contextlib import closing
from functools import partial
from typing import TYPE_CHECKING, Any, overload

from qutip_fcs._inputs.matrices import describe, is_matrix
from qutip_fcs._inputs.options import checked_kind, checked_order, integer
from qutip_fcs._inputs.types import FloatArray, Integer, Kind, Method, Operator, Operators, Options
from qutip_fcs._results.cumulants import Cumulants
from qutip_fcs._results.sweep import Point, Sweep
from qutip_fcs._results.types import NamedArrays, NamedCumulants
from qutip_fcs._solving.problem import Problem
from qutip_fcs._support import errors
from qutip_fcs._support.errors import ModelError, SweepWarning, warn
from qutip_fcs._support.progress import bar_class

from .checkpoints import reader
from .checkpoints.saving import gathered, with_checkpoint
from .continuation import Request, checked_rtol
from .grid import Grid, copied, serpentine
from .parallel.dispatch import Dispatcher
from .parallel.executors import checked_executor
from .parallel.rounds import Callbacks, PointStream, compute_serially
from .points import Job, listing

_UNFINISHED = "the last run died while computing it, or is still doing so"

if TYPE_CHECKING:
    from distributed import Client


def listed(values: Any, name: str, least: int = 1) -> list[Any]:
    """Read the points of a study."""
    usable = isinstance(values, Iterable) and not isinstance(values, str | Mapping)
    items = list(values) if usable and getattr(values, "ndim", None) != 0 else []
    if len(items) < least:
        raise ModelError(
            f"`{name}` must be a list of at least {least}, one for each call of `build`, "
            f"got {describe(values)}."
        )
    return items


def checked_build(build: Any) -> None:
    if not callable(build):
        raise ModelError(
            f"`build` must be a function that returns a Problem, got {describe(build)}."
        )


def _build_from_copy(build: Callable[[Any], Problem], point: Mapping[str, Any]) -> Problem:
    """`build` may change its dict, which the observables and the checkpoint still need."""
    return build(copied(point))


def _observables(e_ops: Any) -> dict[Any, Any]:
    if e_ops is None or isinstance(e_ops, Mapping):
        named = dict(e_ops or {})
    else:
        named = dict(enumerate(e_ops if isinstance(e_ops, list | tuple) else [e_ops]))
    for name, observable in named.items():
        if not (is_matrix(observable) or callable(observable)):
            raise ModelError(
                f"`e_ops[{name!r}]` must be an operator or a function f(value, rhoss), "
                f"got {describe(observable)}."
            )
    return named


def _report(points: dict[int, Point], result: Sweep) -> None:
    """Repeat the points' warnings here, where the user's filters apply."""
    by_category: dict[str, list[tuple[int, str]]] = {}
    for index, point in sorted(points.items()):
        for category, message in point.get("warnings", ()):
            by_category.setdefault(category, []).append((index, message))
    for category, found in by_category.items():
        count = len({index for index, _ in found})
        warn(
            f"At {count} point(s), first at index {found[0][0]}: {found[0][1]}",
            getattr(errors, category),
        )
    if result.failures:
        index, cause = next(iter(result.failures.items()))
        fatal = [(k, result.values[k]) for k, point in sorted(points.items()) if "fatal" in point]
        warn(
            f"{len(result.failures)} of {len(result)} points failed, and are NaN; see `.failures`. "
            f"The first is {listing([(index, result.values[index])])}: {cause}"
            + (f". A process may have been killed by {listing(fatal)}." if fatal else ""),
            SweepWarning,
        )


@overload
def sweep(
    build: Callable[[Any], Problem[Cumulants]],
    values: Iterable[Any],
    *,
    order: Integer = 2,
    kind: Kind = "ordinary",
    e_ops: Mapping[Any, Operator] | Operators | None = None,
    method: Method = "auto",
    options: Options | None = None,
    executor: "Executor | Client | None" = None,
    workers: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    verify: bool = False,
    progress_bar: str | bool | None = "text",
) -> Sweep[FloatArray]: ...
@overload
def sweep(
    build: Callable[[Any], Problem[NamedCumulants]],
    values: Iterable[Any],
    *,
    order: Integer = 2,
    kind: Kind = "ordinary",
    e_ops: Mapping[Any, Operator] | Operators | None = None,
    method: Method = "auto",
    options: Options | None = None,
    executor: "Executor | Client | None" = None,
    workers: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    verify: bool = False,
    progress_bar: str | bool | None = "text",
) -> Sweep[NamedArrays]: ...
def sweep(
    build: Callable[[Any], Problem[Any]],
    values: Iterable[Any],
    *,
    order: Integer = 2,
    kind: Kind = "ordinary",
    e_ops: Mapping[Any, Operator] | Operators | None = None,
    method: Method = "auto",
    options: Options | None = None,
    executor: "Executor | Client | None" = None,
    workers: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    verify: bool = False,
    progress_bar: str | bool | None = "text",
) -> Sweep:
    """Compute cumulants at each of many parameter values, reusing work between neighbours.

    The results equal those of point-by-point calls, within their errors. Put neighbouring values
    next to each other. The dimension may change from point to point.

    Parameters
    ----------
    build : function
        ``build(value)`` returns a `Problem` of any kind, also a hierarchy or a periodic one. Its
        current may be a dict of named currents.
    values : list, or a `grid`
        Numbers, tuples or dicts. Each is passed to `build` as one argument.
    order, kind, method, options
        As in `cumulants`. For a periodic problem, `options` are those of `floquet_cumulants`.
    e_ops : dict or list, optional
        Observables of the steady state: operators, or functions ``f(value, rhoss)`` that return
        a number or an array.
    executor : concurrent.futures.Executor, optional
        Computes runs of neighbouring points in parallel.
    workers : int, optional
        How many runs to keep going. The default follows the executor, as workers come and go.
    checkpoint : path, optional
        A file in which each point is saved as it finishes. A rerun computes only the missing
        and failed ones, and may add `values`. `load_sweep` reads it without `build`.
    verify : bool
        On a rerun, saved points are built again to check that the model is the same: all that
        are quick to build, and a sample of the others. If true, all are, and a function in `e_ops`
        is computed again: at every point if it was edited, and otherwise at some.
    progress_bar : str or bool
        As in QuTiP: ``"text"``, ``"enhanced"``, ``"tqdm"``, ``"html"``, or False.

    Returns
    -------
    Sweep

    Warns
    -----
    SweepWarning
        If points fail or kill their worker. They are NaN, and the others go on.

    Examples
    --------
    >>> from qutip import fcs
    >>> def build(drive):
    ...     return fcs.gallery.jaynes_cummings(15, drive=drive)
    >>> result = fcs.sweep(build, [0.1, 0.2, 0.3], progress_bar=False)
    >>> result.cumulants.shape
    (3, 2)
    """
    began = time.perf_counter()
    checked_build(build)
    grid = values if isinstance(values, Grid) else None
    values, make_bar = listed(values, "values"), bar_class(progress_bar)
    if grid is not None:
        build = partial(_build_from_copy, build)
    rtol = checked_rtol(method, options)
    request = Request(checked_order(order), checked_kind(kind), method, dict(options or {}))
    job = Job(build, request, _observables(e_ops), checkpoint is not None)
    executor = checked_executor(executor)
    workers = None if workers is None else integer(workers, "workers")
    description = {"values": values, "order": request.order, "kind": kind, "rtol": rtol}
    description["e_ops"] = list(job.e_ops)
    if grid is not None:
        description["grid"] = [list(axis) for axis in grid.sizes.items()]
    route = range(len(values)) if grid is None else serpentine(grid.sizes.values())

    with closing(Dispatcher(job, executor, workers)) as dispatcher:

        def compute(
            positions: list[int], deaths: Mapping[int, int], callbacks: Callbacks
        ) -> PointStream:
            wanted, bar = set(positions), make_bar(len(positions))
            todo = [(k, (grid or values)[k]) for k in route if k in wanted]
            run = partial(compute_serially, job) if executor is None else dispatcher.compute
            with closing(run(todo, deaths, callbacks)) as finishing:
                for finished in finishing:
                    yield finished
                    for _ in finished:
                        bar.update()
            bar.finished()

        if checkpoint is None:
            points = gathered(compute, list(range(len(values))))
        else:
            path = reader.as_path(checkpoint, "checkpoint")
            points = with_checkpoint(path, description, job, compute, verify)
    result = Sweep(description, points, time.perf_counter() - began)
    _report(points, result)
    return result


def load_sweep(path: str | os.PathLike[str]) -> Sweep:
    """Read a sweep from its checkpoint, with no need of its ``build`` function.

    Parameters
    ----------
    path : path
        The file given to `sweep` as ``checkpoint``. The sweep may be unfinished, or still running.

    Returns
    -------
    Sweep

    Warns
    -----
    SweepWarning
        If points failed or are not yet computed.

    Examples
    --------
    >>> import tempfile
    >>> from qutip import fcs
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = f"{folder}/engine.fcs"
    ...     _ = fcs.sweep(fcs.gallery.linear_engine, [2, 3], checkpoint=path, progress_bar=False)
    ...     fcs.load_sweep(path).values.tolist()
    [2, 3]
    """
    saved = reader.read(path := reader.as_path(path, "path"))
    if (description := saved.description) is None:
        raise ModelError(
            f"The checkpoint {path} holds no points: it is empty, or cut before the end of its "
            "list of values. Run the sweep again."
        )
    stored = saved.points | {k: {"failure": _UNFINISHED, "fatal": True} for k in saved.running}
    points = {k: stored[index] for k, index in enumerate(description["indices"]) if index in stored}
    result = Sweep(description, points, None)
    _report(points, result)
    return result
