"""Counting statistics of a non-Markovian model, from QuTiP's HEOM solver."""

import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from . import _memory
from ._errors import FCSError, ModelError, ModelWarning, TruncationWarning, collected_warnings, warn
from ._model.hierarchy import HierarchyModel
from ._model.matrices import describe
from ._model.model import Counted
from ._options import checked_order, known_options
from ._prepared import Prepared
from ._requests import solve_cumulants
from ._results import Cumulants
from ._statistics.cumulants import from_derivatives

_KEYS = ("rtol", "maxiter", "restart", "drop_tol", "shift", "progress_bar")
# A shallow hierarchy passes without a warning if its last tiers changed less than this.
_SETTLED = 1e-3


def _check_solver(solver: Any) -> None:
    if not all(hasattr(solver, name) for name in ("ados", "L_sys", "odd_parity")):
        raise ModelError(f"`heom_solver` must be a QuTiP HEOMSolver, got {describe(solver)}.")
    if not solver.L_sys.isconstant:
        raise ModelError(
            "`heom_solver` must have a constant system for stationary statistics, got a "
            "time-dependent one. Move to a rotating frame."
        )
    if solver.odd_parity:
        raise ModelError(
            "`heom_solver` must have even parity, as a density matrix has, got odd_parity=True. "
            "Build it with odd_parity=False."
        )
    if solver.ados.max_depth < 1:
        raise ModelError("`heom_solver` must have a `max_depth` of at least 1, got 0.")


def _counted_exponents(solver: Any, bath: Any) -> list[int]:
    tags = [exponent.tag for exponent in solver.ados.exponents]
    wanted = [bath] if bath in tags or not isinstance(bath, list | tuple | set) else list(bath)
    if not wanted or bath is None or any(tag not in tags for tag in wanted):
        known = [tag for k, tag in enumerate(tags) if tag is not None and tag not in tags[:k]]
        raise ModelError(
            f"`bath` must be the tag of a bath, or a list of tags, got {bath!r}; the tags are "
            f"{known}. Set one with `tag=` when you make the bath or the environment."
        )
    counted = [k for k, tag in enumerate(tags) if tag in wanted]
    if len({solver.ados.exponents[k].fermionic for k in counted}) > 1:
        raise ModelError(
            f"`bath` must name fermionic baths (particles) or bosonic ones (heat), got both in "
            f"{bath!r}. Count them separately."
        )
    return counted


def _at_depth(
    solver: Any, depth: int, counted: list[int], order: int, method: str, options: Any
) -> Cumulants:
    began, model = time.perf_counter(), HierarchyModel(solver, depth)
    prepared = Prepared(model, method, options, None, None)
    if solver.ados.exponents[counted[0]].fermionic:
        terms = [Counted([J], w, 1.0) for J, w in model.hierarchy.particle_terms(counted)]
        prepared.build(terms)
        result: Cumulants = solve_cumulants(prepared, terms, order, "ordinary", began)
        return result
    if model.hierarchy.system_dissipates_through(counted):
        warn(
            "The system's Liouvillian dissipates through the coupling operator of `bath`, and that "
            "heat is not counted. If it is the bath's terminator, the result is wrong: leave it "
            "out, and use more exponents.",
            ModelWarning,
        )
    terms = [Counted([J], 1.0, 1.0) for J in model.hierarchy.heat_derivatives(counted)[:order]]
    prepared.build(terms)
    return prepared.result(
        from_derivatives(prepared.drazin, prepared.jumps(terms)), "ordinary", began
    )


def _last_change(solver: Any, result: Cumulants, counted: list[int], method: str) -> float:
    """Return the largest relative effect of the last two tiers; one alone can leave no trace."""
    depth, change = solver.ados.max_depth, 0.0 if solver.ados.max_depth > 1 else np.inf
    sizes = np.maximum(abs(result.values), max(abs(result.values[:2]).max() * 1e-6, 1e-300))
    for shallower in range(max(depth - 2, 1), depth):
        try:
            with collected_warnings():
                other = _at_depth(solver, shallower, counted, len(result), method, {"rtol": 1e-5})
        except FCSError:
            return np.inf
        gap = abs(other.values - result.values) - other.error - result.error
        if (change := max(change, float((gap / sizes).max()))) > _SETTLED:
            break
    return change


def heom_cumulants(
    heom_solver: Any,
    *,
    bath: Any,
    order: int = 2,
    method: str = "auto",
    options: Mapping[str, Any] | None = None,
) -> Cumulants:
    """Return the long-time cumulants of what leaves a bath of a hierarchy (HEOM).

    That is particles for a fermionic bath, and heat for a bosonic one. The ``error`` is that of the
    solve alone: use `converge` for the depth and the number of exponents.

    Parameters
    ----------
    heom_solver : qutip.solver.heom.HEOMSolver
        With a constant system, and baths or environments of either kind. A fermionic bath's
        coupling operator must be the one that removes a particle from the system.
    bath : tag, or list of tags
        All baths with these tags are counted together.
    order : int
        The highest order: at most 2 for heat.
    method : {"auto", "direct", "ilu", "amg"}
        The back end.
    options : dict, optional
        As in `FCSSolver`, without ``preconditioner`` and ``guess``.

    Returns
    -------
    Cumulants

    Warns
    -----
    TruncationWarning
        If the depth is below twice the order, and its last tiers still matter.
    ModelWarning
        If heat is counted, and the system seems to include the bath's terminator.

    Examples
    --------
    >>> import qutip
    >>> from qutip.solver.heom import HEOMSolver, LorentzianPadeBath
    >>> d = qutip.destroy(2)
    >>> leads = [LorentzianPadeBath(d, 1, 5, mu, 0.5, 2, tag=mu) for mu in (1, -1)]
    >>> solver = HEOMSolver(0.3 * d.dag() * d, leads, max_depth=4)
    >>> qutip.fcs.heom_cumulants(solver, bath=1).values.round(5).tolist()
    [0.20712, 0.11219]
    """
    began, order, options = time.perf_counter(), checked_order(order), known_options(options, _KEYS)
    _check_solver(heom_solver)
    counted, ados = _counted_exponents(heom_solver, bath), heom_solver.ados
    if order > 2 and not ados.exponents[counted[0]].fermionic:
        raise ModelError(
            f"`order` must be 1 or 2 for the heat of a bosonic bath, got {order}. Higher cumulants "
            "depend on derivatives of the bath's correlation function that a sum of exponentials "
            "does not represent."
        )
    with _memory.explained():
        result = _at_depth(heom_solver, ados.max_depth, counted, order, method, options)
        complete = all(e.fermionic for e in ados.exponents) and ados.max_depth >= len(
            ados.exponents
        )
        if ados.max_depth < 2 * order and not complete:
            change = result.stats["depth change"] = _last_change(
                heom_solver, result, counted, method
            )
            if change > _SETTLED:
                effect = (
                    f"its last tiers changed a cumulant by {change:.1%}"
                    if change < 1e3
                    else "its error is unknown"
                )
                warn(
                    f"A hierarchy of depth {ados.max_depth} is too shallow for order {order}: "
                    f"{effect}. Even with no interactions, order n needs a depth of 2 n. Raise "
                    "`max_depth`, or use `converge`.",
                    TruncationWarning,
                )
    result.stats["run time"] = time.perf_counter() - began
    return result
