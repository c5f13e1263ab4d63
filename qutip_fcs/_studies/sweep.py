"""Cumulants over a list of parameter values."""

import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import numpy as np

from .. import _errors
from .._errors import FCSError, ModelError, SweepWarning, collected_warnings, warn
from .._model.matrices import describe, is_matrix
from .._model.problem import Problem
from .._options import checked_kind, checked_order, integer, read_options
from .._progress import bar_class
from . import checkpoint as files
from .continuation import Request, read_problem
from .fingerprint import fingerprint, same_model
from .handout import count_workers, in_parallel, in_turn
from .points import Job, Point
from .sweep_result import Sweep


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


def _same(a: Any, b: Any) -> bool:
    """Compare stored values; `logspace` can round differently on another machine."""
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_same(a[key], b[key]) for key in a)
    if isinstance(a, list | tuple) and isinstance(b, list | tuple):
        return len(a) == len(b) and all(map(_same, a, b))
    if isinstance(a, float | complex) and isinstance(b, float | complex):
        return bool(np.isclose(a, b, rtol=1e-15, atol=0, equal_nan=True))
    return bool(a == b)


def _resume(path: Path, description: dict[str, Any], job: Job, verify: bool) -> dict[int, Point]:
    """Return the finished points of a checkpoint, having made sure that it is this sweep's."""
    stored, *records = files.read(path)
    for key, value in description.items():
        if not _same(stored[key], files.decode(files.encode(value))):
            how = f"its `{key}` is {describe(stored[key])}, not {describe(value)}"
            raise files.different_sweep(path, "its `values` differ" if key == "values" else how)
    finished = {point["index"]: point for point in records if "failure" not in point}
    indices = sorted(finished)
    for index in indices if verify else indices[len(indices) // 2 :][:1]:
        try:
            with collected_warnings():
                model, checked = read_problem(job.build(description["values"][index]))
        except Exception as error:
            if verify:
                raise FCSError(f"`build` failed for saved point {index}: {error}") from error
            continue
        names = list(checked) if isinstance(checked, dict) else None
        point = finished[index]
        if names != point["currents"] or not same_model(
            point["model"], fingerprint(model, checked)
        ):
            raise files.different_sweep(path, f"`build` now gives another problem at point {index}")
    return finished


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
            getattr(_errors, category),
        )
    if result.failures:
        index, cause = next(iter(result.failures.items()))
        warn(
            f"{len(result.failures)} of {len(result)} points failed, and are NaN; see `.failures`. "
            f"The first, at {describe(result.values[index])}, raised {cause}",
            SweepWarning,
        )


def sweep(
    build: Callable[[Any], Problem],
    values: Iterable[Any],
    *,
    order: int = 2,
    kind: str = "ordinary",
    e_ops: Any = None,
    method: str = "auto",
    options: Mapping[str, Any] | None = None,
    executor: Executor | None = None,
    workers: int | None = None,
    checkpoint: Any = None,
    verify: bool = False,
    progress_bar: str | bool | None = "text",
) -> Sweep:
    """Compute cumulants at each of many parameter values, reusing work between neighbours.

    The results equal those of point-by-point calls, within their errors. Put neighbouring values
    next to each other. The dimension may change from point to point.

    Parameters
    ----------
    build : function
        ``build(value)`` returns a `Problem`, whose current may be a dict of named currents.
    values : list
        Numbers, tuples or dicts. Each is passed to `build` as one argument.
    order, kind, method, options
        As in `cumulants`.
    e_ops : dict or list, optional
        Observables of the steady state: operators, or functions ``f(value, rhoss)`` that return
        a number or an array.
    executor : concurrent.futures.Executor, optional
        Computes runs of neighbouring points in parallel.
    workers : int, optional
        How many runs to keep going. The default asks the executor.
    checkpoint : path, optional
        A file in which each point is saved as it finishes. A rerun computes only the missing
        and failed ones, and `load_sweep` reads it without `build`.
    verify : bool
        On a rerun, one saved point is built again to check that the model is the same. If true,
        all are.
    progress_bar : str or bool
        As in QuTiP: ``"text"``, ``"enhanced"``, ``"tqdm"``, ``"html"``, or False.

    Returns
    -------
    Sweep

    Warns
    -----
    SweepWarning
        If points fail. They are NaN, and the others go on.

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
    values, make_bar = listed(values, "values"), bar_class(progress_bar)
    rtol = read_options(method, options)[0].rtol
    request = Request(checked_order(order), checked_kind(kind), method, dict(options or {}))
    job = Job(build, request, _observables(e_ops))
    if hasattr(executor, "get_executor"):  # a Dask client
        executor = executor.get_executor()  # type: ignore[union-attr]
    if executor is not None and not hasattr(executor, "submit"):
        raise ModelError(
            f"`executor` must be a concurrent.futures executor, got {describe(executor)}."
        )
    workers = None if workers is None else integer(workers, "workers")
    description = {"values": values, "order": request.order, "kind": kind, "rtol": rtol}
    description["e_ops"] = list(job.e_ops)

    points: dict[int, Point] = {}
    path = None if checkpoint is None else files.as_path(checkpoint, "checkpoint")
    if path and path.exists() and path.stat().st_size:
        points = _resume(path, description, job, verify)
    elif path:
        files.create(path, description)
    if todo := [(index, value) for index, value in enumerate(values) if index not in points]:
        with ExitStack() as stack:
            appender = stack.enter_context(closing(files.Appender(path))) if path else None
            if executor is None:
                finishing = in_turn(job, todo)
            else:
                finishing = in_parallel(job, todo, executor, workers or count_workers(executor))
            bar = make_bar(len(todo))
            for point in stack.enter_context(closing(finishing)):
                points[point["index"]] = point
                if appender:
                    appender.add(point)
                bar.update()
            bar.finished()
    result = Sweep(description, points, time.perf_counter() - began)
    _report(points, result)
    return result


def load_sweep(path: Any) -> Sweep:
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
    description, *records = files.read(files.as_path(path, "path"))
    points = {point["index"]: point for point in records}
    result = Sweep(description, points, None)
    _report(points, result)
    return result
