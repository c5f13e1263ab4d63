"""Raises a cutoff until the cumulants stop changing."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import TYPE_CHECKING, Any, TypeVar, overload

import numpy as np

from qutip_fcs._api.heom import heom_cumulants
from qutip_fcs._inputs.options import checked_kind, checked_order, number
from qutip_fcs._inputs.solvers import is_hierarchy
from qutip_fcs._inputs.types import Kind, Method, Options
from qutip_fcs._results.cumulants import Cumulants
from qutip_fcs._results.types import Result
from qutip_fcs._solving.hierarchy_checks import SAFETY
from qutip_fcs._solving.problem import Problem
from qutip_fcs._support.errors import (
    ConvergenceError,
    FCSError,
    ModelError,
    TruncationWarning,
    collected_warnings,
    warn,
)

from .continuation import Continuation, Request, checked_rtol, read_problem
from .extrapolation import Cutoffs
from .series import Series
from .sweep import checked_build, listed

if TYPE_CHECKING:
    from qutip.solver.heom import HEOMSolver

Cutoff = TypeVar("Cutoff")

# Each solve is this many times tighter than `rtol`, so that its error hides no trend, but no
# tighter than double precision allows.
_SOLVE_MARGIN, _TIGHTEST = 100, 1e-13
# The message of a failure lists this many of the last changes.
_LISTED = 5
# The mean of a bistable model settles on the dim state before the bright one fits. Cumulants up to
# this order show that early, by changes that grow.
_WATCHED_ORDER = 3
_BISTABLE = (
    "The third cumulant changes faster and faster with the cutoff, as when the bright state of a "
    "bistable model lies beyond it. The result may be that of the dim state alone."
)


def _named(found: Any) -> dict[Any, Cumulants]:
    return found if isinstance(found, dict) else {None: found}


def _solved(found: Any, continuation: Continuation, request: Request, bath: Any) -> tuple[Any, Any]:
    """Return the cumulants that were asked for, and higher ones to watch, if any."""
    if is_hierarchy(found):
        if request.kind != "ordinary":
            raise ModelError(f'`kind` must be "ordinary" for a hierarchy, got {request.kind!r}.')
        order, _, method, options = request
        return heom_cumulants(found, bath=bath, order=order, method=method, options=options), None
    if isinstance(found, Cumulants | dict):
        return found, None
    model, checked = read_problem(found)
    asked, higher = continuation.solve(found, model, checked), None
    # A hierarchy warns of its own truncations, and may have no third cumulant.
    if request.order < _WATCHED_ORDER and not is_hierarchy(found.system):
        with collected_warnings(), suppress(FCSError):
            higher = continuation.at_order(found, model, checked, _WATCHED_ORDER)
    return asked, higher


def _size(hierarchy: Any) -> tuple[Any, int, int]:
    return hierarchy.L_sys.shape, hierarchy.ados.max_depth, len(hierarchy.ados.exponents)


def _own_error(
    first: tuple[Any, int, int], now: tuple[Any, int, int], results: list[Cumulants]
) -> Any:
    """Return a hierarchy's own bar for the parts that have risen; None if its system has grown.

    That comes from solving better hierarchies, so it is sharper than any trend.
    """
    risen = zip(("depth error", "exponent error"), first[1:], now[1:], strict=True)
    keys = [key for key, before, after in risen if after > before]
    parts = [np.concatenate([result.stats[key] for result in results]) for key in keys]
    return SAFETY * np.sum(parts, axis=0) if parts and first[0] == now[0] else None


def _warn_of_last_cutoff(cutoff: Any, well_separated: bool, relative: float, rtol: float) -> None:
    if not well_separated:
        warn(
            "The `cutoffs` are too close together to show convergence: the next few levels can be "
            "empty while later ones matter. Let them grow by a factor, such as 1.5.",
            TruncationWarning,
        )
    elif relative > rtol:
        warn(
            f"At the last cutoff, {cutoff}, the cumulants change by less than `rtol` = {rtol:g}, "
            f"but may still be {relative:.1e} from their limit. `.error` includes that. Add larger "
            "`cutoffs`.",
            TruncationWarning,
        )


@overload
def converge(
    build: Callable[[Cutoff], Problem[Result]],
    cutoffs: Iterable[Cutoff],
    *,
    order: int = 2,
    rtol: float = 1e-6,
    kind: Kind = "ordinary",
    bath: Any = None,
    method: Method = "auto",
    options: Options | None = None,
) -> Result: ...
@overload
def converge(
    build: Callable[[Cutoff], Result],
    cutoffs: Iterable[Cutoff],
    *,
    order: int = 2,
    rtol: float = 1e-6,
    kind: Kind = "ordinary",
    bath: Any = None,
    method: Method = "auto",
    options: Options | None = None,
) -> Result: ...
@overload
def converge(
    build: Callable[[Cutoff], "HEOMSolver"],
    cutoffs: Iterable[Cutoff],
    *,
    order: int = 2,
    rtol: float = 1e-6,
    kind: Kind = "ordinary",
    bath: Any = None,
    method: Method = "auto",
    options: Options | None = None,
) -> Cumulants: ...
def converge(
    build: Callable[[Cutoff], Any],
    cutoffs: Iterable[Cutoff],
    *,
    order: int = 2,
    rtol: float = 1e-6,
    kind: Kind = "ordinary",
    bath: Any = None,
    method: Method = "auto",
    options: Options | None = None,
) -> Any:
    """Raise a cutoff until the cumulants are within `rtol` of their limit.

    The distance to the limit is extrapolated from the trend. Cutoffs can agree and all be too low,
    if they cut off the bright state of a bistable model, so start from a physical estimate.

    Parameters
    ----------
    build : function
        ``build(cutoff)`` returns a `Problem` of any kind, an ``HEOMSolver``, or finished
        `Cumulants`.
    cutoffs : list
        At least two rising cutoffs. They may be tuples, to raise several together.
    order, kind, method, options
        As in `cumulants`.
    bath : tag, optional
        What to count if `build` returns a bare ``HEOMSolver``, as in `heom_cumulants`.
    rtol : float
        The largest relative error that the cutoff may leave in any cumulant.

    Returns
    -------
    Cumulants, or a dict of them for named currents
        Those at the first cutoff that is high enough, which is in ``.cutoff``. Their ``error``
        includes what it leaves out, and is at least the last change.

    Warns
    -----
    TruncationWarning
        If the last two cutoffs agree, but are too close, or converge too slowly, to show that
        `rtol` is met.

    Raises
    ------
    ConvergenceError
        If the cumulants still change at the last cutoff.

    Examples
    --------
    >>> from qutip import fcs
    >>> result = fcs.converge(fcs.gallery.linear_engine, range(4, 40, 4))
    >>> result.cutoff, round(result.mean, 6)
    (24, -0.073993)
    """
    checked_build(build)
    cutoffs, rtol = listed(cutoffs, "cutoffs", 2), number(rtol, "rtol", below=1)
    scale = Cutoffs(cutoffs)
    if (scale.steps < 0).any() or not scale.steps.any(axis=1).all():
        raise ModelError(f"`cutoffs` must rise from each to the next, got {cutoffs}.")
    order, solving = checked_order(order), checked_rtol(method, options)
    inner = {**(options or {}), "rtol": min(solving, max(rtol / _SOLVE_MARGIN, _TIGHTEST))}
    request = Request(order, checked_kind(kind), method, inner)
    continuation, history = Continuation(request), []
    sizes: list[tuple[Any, int, int]] = []
    series, watched = Series(scale), Series(scale)
    for step, cutoff in enumerate(cutoffs):
        # Warnings about cutoffs that are then left behind would only mislead.
        with collected_warnings() as caught:
            found, higher = _solved(problem := build(cutoff), continuation, request, bath)
        series.add(_named(found))
        if higher is not None:
            watched.add(_named(higher))
        system = problem.system if isinstance(problem, Problem) else problem
        has_tiers = is_hierarchy(system)
        sizes += [_size(system)] if has_tiers else []
        if not step:
            continue
        left, change, is_last = series.remainder(), series.last_change(), step == len(cutoffs) - 1
        results = series.in_order(_named(found))
        if has_tiers and (own := _own_error(sizes[0], sizes[-1], results)) is not None:
            own = np.maximum(own, series.last_step())
            reliable = left.reliable or series.relative(own) <= rtol
            left = left._replace(error=np.minimum(left.error, own), reliable=reliable)
        relative = series.relative(np.where(left.converged, 0, left.error))
        objections = [message for message, category in caught if category is TruncationWarning]
        if has_tiers and (is_last or scale.has_one_part):
            # What a hierarchy still lacks, no later cutoff will mend. Its warning is passed on.
            objections = objections if change > rtol else []
        objections += [_BISTABLE] * watched.diverges(step + 1)
        history.append(f"{change:.1e} at {cutoff}")
        at_the_end = is_last and change <= rtol and relative < 1
        if not objections and (at_the_end or (left.reliable and relative <= rtol)):
            for warning in caught:
                warn(*warning)
            # A hierarchy looks at deeper tiers itself.
            _warn_of_last_cutoff(cutoff, left.well_separated or has_tiers, relative, rtol)
            widened = series.widened(_named(found), left.error, cutoff)
            return widened if isinstance(found, dict) else widened[None]
    trend = f" By their trend, {relative:.1e} is left." if relative < 1 else ""
    raise ConvergenceError(
        f"The cumulants have not converged in the cutoff: their relative change was "
        f"{', '.join(history[-_LISTED:])}, and `rtol` is {rtol:g}.{trend} Add larger `cutoffs`."
        + "".join(f" {message}" for message in objections[:1])
    )
