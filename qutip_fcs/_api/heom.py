"""Counting statistics of a non-Markovian model, from QuTiP's HEOM solver."""

import time
from typing import TYPE_CHECKING, Any

from qutip_fcs._inputs.current import Current
from qutip_fcs._inputs.matrices import describe
from qutip_fcs._inputs.options import checked_order, known_options
from qutip_fcs._inputs.solvers import is_hierarchy
from qutip_fcs._inputs.types import Method, Options
from qutip_fcs._models.hierarchy.model import HierarchyModel
from qutip_fcs._models.hierarchy.tags import counted_exponents
from qutip_fcs._results.cumulants import Cumulants
from qutip_fcs._solving.prepared import Prepared
from qutip_fcs._solving.requests import solve_cumulants
from qutip_fcs._support import memory
from qutip_fcs._support.errors import ModelError

if TYPE_CHECKING:
    from qutip.solver.heom import HEOMSolver

_KEYS = ("rtol", "maxiter", "restart", "drop_tol", "shift", "progress_bar")


def _bath_current(heom_solver: Any, bath: Any) -> Current:
    """Return what the argument `bath` counts: particles if it is fermionic, or else heat."""
    exponents = heom_solver.ados.exponents
    kinds = {exponents[k].fermionic for k in counted_exponents(exponents, bath, "bath")}
    if len(kinds) > 1:
        raise ModelError(
            f"`bath` must name fermionic baths (particles) or bosonic ones (heat), got both in "
            f"{bath!r}. Count them separately."
        )
    return Current.particles(bath) if kinds.pop() else Current.heat(bath)


def heom_cumulants(
    heom_solver: "HEOMSolver",
    *,
    bath: object,
    order: int = 2,
    method: Method = "auto",
    options: Options | None = None,
) -> Cumulants:
    """Return the long-time cumulants of what leaves a bath of a hierarchy (HEOM).

    This is `cumulants` with `Current.particles` for a fermionic bath, and `Current.heat` for a
    bosonic one. The ``error`` includes estimates of what too few exponents and tiers cost;
    ``stats`` has each part.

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
    if not is_hierarchy(heom_solver):
        raise ModelError(f"`heom_solver` must be a QuTiP HEOMSolver, got {describe(heom_solver)}.")
    with memory.explained():
        model = HierarchyModel.of(heom_solver, "heom_solver")
        checked = model.read_current(_bath_current(heom_solver, bath))
        prepared = Prepared(model, method, options, None, None)
        prepared.build(checked)
        result: Cumulants = solve_cumulants(prepared, checked, order, "ordinary", began)
    return result
