"""Counting statistics of a non-Markovian model, from QuTiP's HEOM solver."""

import time
from collections.abc import Mapping
from functools import partial
from typing import Any

from qutip_fcs._inputs.matrices import describe
from qutip_fcs._inputs.options import checked_order, known_options
from qutip_fcs._models.counted import Counted
from qutip_fcs._models.hierarchy.model import Equations, HierarchyModel
from qutip_fcs._models.hierarchy.tags import counted_exponents
from qutip_fcs._results.cumulants import Cumulants
from qutip_fcs._solving.hierarchy_checks import HierarchyChecks
from qutip_fcs._solving.prepared import Prepared
from qutip_fcs._solving.requests import solve_cumulants
from qutip_fcs._statistics.stationary.cumulants import from_derivatives
from qutip_fcs._support import memory
from qutip_fcs._support.errors import ModelError

_KEYS = ("rtol", "maxiter", "restart", "drop_tol", "shift", "progress_bar")
# The options of the hierarchies that a result is only compared with.
_ROUGH = {"rtol": 1e-7, "progress_bar": False}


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


def _solve(bath: Any, order: int, method: str, options: Any, equations: Equations) -> Cumulants:
    began, model = time.perf_counter(), HierarchyModel(equations)
    prepared = Prepared(model, method, options, None, None)
    counted = counted_exponents(equations.exponents, bath)
    if equations.exponents[counted[0]].fermionic:
        terms = [Counted([J], w, 1.0) for J, w in model.hierarchy.particle_terms(counted)]
        prepared.build(terms)
        result: Cumulants = solve_cumulants(prepared, terms, order, "ordinary", began)
        return result
    derivatives = model.hierarchy.heat_derivatives(counted, equations.terminators, order)
    terms = [Counted([J], 1.0, 1.0) for J in derivatives]
    prepared.build(terms)
    return prepared.result(
        from_derivatives(prepared.drazin, prepared.jumps(terms)), "ordinary", began
    )


def heom_cumulants(
    heom_solver: Any,
    *,
    bath: Any,
    order: int = 2,
    method: str = "auto",
    options: Mapping[str, Any] | None = None,
) -> Cumulants:
    """Return the long-time cumulants of what leaves a bath of a hierarchy (HEOM).

    That is particles for a fermionic bath, and heat for a bosonic one. The ``error`` includes
    estimates of what too few exponents and tiers cost; ``stats`` has each part.

    Parameters
    ----------
    heom_solver : qutip.solver.heom.HEOMSolver
        With a constant system, and baths or environments of either kind. A fermionic bath's
        coupling operator must be the one that removes a particle from the system.
    bath : tag, or list of tags
        All baths with these tags are counted together, with their terminators. An environment's
        tag still names it once it is approximated.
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
        If too few exponents, or too few tiers, may put a cumulant off by 1%; if ``Nk=0`` leaves a
        bath's temperature open; or if Lindblad terms make the noise of heat diverge.
    ModelWarning
        If the noise is negative, or if heat is counted and the bath's terminator cannot be told
        from other dissipation.

    Examples
    --------
    >>> import qutip
    >>> from qutip.solver.heom import HEOMSolver, LorentzianPadeBath
    >>> d = qutip.destroy(2)
    >>> leads = [LorentzianPadeBath(d, 1, 5, mu, 0.5, 3, tag=mu) for mu in (1, -1)]
    >>> solver = HEOMSolver(0.3 * d.dag() * d, leads, max_depth=4)
    >>> qutip.fcs.heom_cumulants(solver, bath=1).values.round(3).tolist()
    [0.208, 0.111]
    """
    began, order, options = time.perf_counter(), checked_order(order), known_options(options, _KEYS)
    _check_solver(heom_solver)
    equations = Equations.of(heom_solver)
    counted = counted_exponents(equations.exponents, bath)
    if order > 2 and not equations.exponents[counted[0]].fermionic:
        raise ModelError(
            f"`order` must be 1 or 2 for the heat of a bosonic bath, got {order}. Higher cumulants "
            "depend on derivatives of the bath's correlation function that a sum of exponentials "
            "does not represent."
        )
    with memory.explained():
        checks = HierarchyChecks(equations)
        result = _solve(bath, order, method, options, checks.equations)
        checks.review(result, counted, partial(_solve, bath, order, "auto", _ROUGH))
    result.stats["run time"] = time.perf_counter() - began
    return result
