"""Raises a cutoff until the cumulants stop changing."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from .._errors import ConvergenceError, ModelError, TruncationWarning, collected_warnings, warn
from .._heom import heom_cumulants
from .._options import checked_kind, checked_order, number, read_options
from .._results import Cumulants
from .continuation import Continuation, Request, read_problem
from .sweep import checked_build, listed


def _change(new: Cumulants, old: Cumulants) -> float:
    """Return the largest relative change that the solver's errors do not account for."""
    excess = np.maximum(abs(new.values - old.values) - new.error - old.error, 0)
    return float((excess / np.maximum(abs(new.values), 1e-300)).max())


def _check_rising(cutoffs: list[Any]) -> None:
    try:
        steps = np.diff(np.array(cutoffs, float).reshape(len(cutoffs), -1), axis=0)
    except (TypeError, ValueError):
        return
    if (steps < 0).any() or not steps.any(axis=1).all():
        raise ModelError(f"`cutoffs` must rise from each to the next, got {cutoffs}.")


def converge(
    build: Callable[[Any], Any],
    cutoffs: Iterable[Any],
    *,
    order: int = 2,
    rtol: float = 1e-6,
    kind: str = "ordinary",
    bath: Any = None,
    method: str = "auto",
    options: Mapping[str, Any] | None = None,
) -> Any:
    """Raise a cutoff until the cumulants themselves stop changing.

    Two cutoffs can agree and both be too low, if they are close, or if both cut off the bright
    state of a bistable model. Let them grow by a good factor, from a physical estimate.

    Parameters
    ----------
    build : function
        ``build(cutoff)`` returns a `Problem`, an ``HEOMSolver``, or finished `Cumulants`.
    cutoffs : list
        At least two rising cutoffs. They may be tuples, to raise several together.
    order, kind, method, options
        As in `cumulants`.
    bath : tag, optional
        What to count if `build` returns an ``HEOMSolver``, as in `heom_cumulants`.
    rtol : float
        The largest relative change of any cumulant, from one cutoff to the next.

    Returns
    -------
    Cumulants, or a dict of them for named currents
        Those at the first cutoff that agrees with the one before, which is in ``.cutoff``. Their
        ``error`` includes that last change.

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
    _check_rising(cutoffs)
    order, solving = checked_order(order), read_options(method, options)[0].rtol
    inner = {**(options or {}), "rtol": min(solving, max(rtol / 100, 1e-13))}
    continuation = Continuation(Request(order, checked_kind(kind), method, inner))
    previous: dict[Any, Cumulants] = {}
    history = []
    for cutoff in cutoffs:
        # Warnings about cutoffs that are then left behind would only mislead.
        with collected_warnings() as caught:
            found = build(cutoff)
            if hasattr(found, "ados"):
                if kind != "ordinary":
                    raise ModelError(f'`kind` must be "ordinary" for a hierarchy, got {kind!r}.')
                found = heom_cumulants(found, bath=bath, order=order, method=method, options=inner)
            elif not isinstance(found, Cumulants | dict):
                found = continuation.solve(found, *read_problem(found))
        results = found if isinstance(found, dict) else {None: found}
        if previous:
            change = max(_change(result, previous[name]) for name, result in results.items())
            # Two depths of a hierarchy can agree while both are too shallow.
            shallow = any(category is TruncationWarning for _, category in caught)
            if change <= rtol and not shallow:
                for name, result in results.items():
                    result.error = result.error + abs(result.values - previous[name].values)
                    result.cutoff = cutoff
                for warning in caught:
                    warn(*warning)
                return found
            history.append(f"{change:.1e} at {cutoff}" + " (too shallow)" * shallow)
        previous = results
    raise ConvergenceError(
        f"The cumulants have not converged in the cutoff: their relative change was "
        f"{', '.join(history[-5:])}, and `rtol` is {rtol:g}. Add larger `cutoffs`."
    )
