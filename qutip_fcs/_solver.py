"""`FCSSolver`: a model prepared once, for any number of statistics."""

import time
from collections.abc import Mapping
from typing import Any, Self

from . import _memory
from ._errors import ModelError
from ._model.current import as_currents, channels
from ._model.model import Counted, Model
from ._model.problem import Problem
from ._model.rates import RateModel
from ._model.system import read_model
from ._options import checked_kind, checked_order
from ._prepared import Prepared
from ._results import Cumulants
from ._statistics.cumulants import Counter, cumulants


def unpack_problem(system: Any, c_ops: Any, rhoss: Any) -> tuple[Any, Any, Any, Any]:
    """Return the system, the collapse operators, the steady state and a `Problem`'s current."""
    if not isinstance(system, Problem):
        return system, c_ops, rhoss, None
    if c_ops is not None:
        raise ModelError("`c_ops` must be left out when `system` is a Problem, which has its own.")
    return system.system, system.c_ops, system.rhoss if rhoss is None else rhoss, system.current


def check_currents(model: Model, current: Any) -> list[Counted] | dict[Any, list[Counted]]:
    """Check a current, or a dict of them, against the model."""
    if current is None:
        raise ModelError(
            "`current` must say which jumps to count, got None. Pass one of the collapse "
            "operators, or a list of (jump, weight) pairs."
        )
    currents = as_currents(current)
    if isinstance(currents, dict):
        return {name: model.counted(channels(one)) for name, one in currents.items()}
    return model.counted(channels(currents))


def all_counted(checked: list[Counted] | dict[Any, list[Counted]]) -> list[Counted]:
    return [c for one in checked.values() for c in one] if isinstance(checked, dict) else checked


def solve_cumulants(prepared: Prepared, checked: Any, order: int, kind: str, began: float) -> Any:
    """Compute the cumulants of checked currents; `began` is when their run time starts."""
    if isinstance(checked, dict):
        prepared.jumps(all_counted(checked))
        return {n: solve_cumulants(prepared, c, order, kind, began) for n, c in checked.items()}
    counters = [
        Counter(jump, group.weight, group.efficiency)
        for jump, group in zip(prepared.jumps(checked), checked, strict=True)
    ]
    size = prepared.generator.size
    _memory.require(
        48.0 * size * (order + 3), f"order {order} on {size:,} unknowns", "Ask for a lower order."
    )
    values, errors, passes = cumulants(prepared.drazin, counters, order, kind)
    rhoss = prepared.rhoss()
    stats = prepared.stats() | {"passes": passes, "run time": time.perf_counter() - began}
    return Cumulants(values, errors, kind, rhoss, stats)


class FCSSolver:
    r"""A Lindblad model prepared for counting: its steady state and one factorisation.

    Every order of every current then reuses them. The solver keeps its own copy of the model.

    Parameters
    ----------
    system : Qobj, matrix or Problem
        The Hamiltonian, the Liouvillian, or a `Problem`. Matrices are NumPy or SciPy ones, and a
        raw Liouvillian acts on column-stacked states, as in QuTiP.
    c_ops : list, optional
        The collapse operators, if `system` is a Hamiltonian.
    rhoss : Qobj or matrix, optional
        The steady state, if it is known. It is checked and refined, so it may be rough.
    rho0 : Qobj or matrix, optional
        The initial state, which selects among several steady states.
    method : {"auto", "direct", "ilu", "amg", "no-jump"}
        The back end. All give the same numbers, within their errors.
    options : dict, optional
        ``rtol`` (default 1e-8) bounds the relative error of each cumulant. The others are rarely
        needed: ``maxiter`` and ``restart`` (GMRES steps in one solve, and in one cycle),
        ``drop_tol`` and ``shift`` (of the preconditioner, in units of a typical decay rate),
        ``preconditioner``, ``guess`` (of the steady state) and ``progress_bar`` (as in QuTiP).

    Raises
    ------
    ModelError
        If an argument is invalid.
    SteadyStateError
        If there are several steady states, and no `rho0`.
    ConvergenceError
        If a solve fails.
    ResourceError
        If the model does not fit in memory.

    Examples
    --------
    >>> import qutip
    >>> d = qutip.destroy(2)
    >>> c_ops = [0.1**0.5 * d, 0.5**0.5 * d.dag()]
    >>> solver = qutip.fcs.FCSSolver(d.dag() * d, c_ops)
    >>> [round(solver.cumulants(c).mean, 6) for c in c_ops]
    [0.083333, 0.083333]
    """

    def __init__(
        self,
        system: Any,
        c_ops: Any = None,
        *,
        rhoss: Any = None,
        rho0: Any = None,
        method: str = "auto",
        options: Mapping[str, Any] | None = None,
    ) -> None:
        began = time.perf_counter()
        system, c_ops, rhoss, self._current = unpack_problem(system, c_ops, rhoss)
        with _memory.explained():
            self._prepare(Prepared(read_model(system, c_ops), method, options, rhoss, rho0), began)

    def _prepare(self, prepared: Prepared, began: float) -> None:
        self._prepared = prepared
        current = self._current
        prepared.build(
            [] if current is None else all_counted(check_currents(prepared.model, current))
        )
        prepared.drazin.state(margin=0.01)
        self._run_time = time.perf_counter() - began

    @classmethod
    def from_rates(
        cls,
        W: Any,
        *,
        rho0: Any = None,
        method: str = "auto",
        options: Mapping[str, Any] | None = None,
    ) -> Self:
        r"""Prepare a classical rate equation, :math:`\dot p = W p`.

        A jump is then a matrix that holds the counted rates, in their places in `W`. States, the
        steady one too, are vectors of probabilities.

        Parameters
        ----------
        W : matrix
            ``W[i, j]`` is the rate from state j to state i, and each column sums to zero.
        rho0, method, options
            As in `FCSSolver`.

        Returns
        -------
        FCSSolver

        Examples
        --------
        >>> import numpy as np
        >>> from qutip import fcs
        >>> solver = fcs.FCSSolver.from_rates(np.array([[-0.5, 0.1], [0.5, -0.1]]))
        >>> round(solver.cumulants(np.array([[0, 0.1], [0, 0]])).fano, 6)
        0.722222
        """
        began, solver = time.perf_counter(), cls.__new__(cls)
        solver._current = None
        with _memory.explained():
            solver._prepare(Prepared(RateModel(W), method, options, None, rho0), began)
        return solver

    @property
    def rhoss(self) -> Any:
        """The steady state: a `Qobj`, or an array of probabilities for a rate equation."""
        return self._prepared.rhoss()

    @property
    def stats(self) -> dict[str, Any]:
        """What was chosen and why, the steady state's diagnostics, and the work done so far."""
        return self._prepared.stats() | {"run time": self._run_time}

    @property
    def preconditioner(self) -> Any:
        """The factorisation, as a SciPy ``LinearOperator``, for the `options` of a nearby model."""
        return self._prepared.preconditioner()

    def cumulants(self, current: Any = None, order: int = 2, kind: str = "ordinary") -> Any:
        """Return the long-time cumulants of a current, per unit time.

        Parameters
        ----------
        current : jump, list, Current or dict
            What to count, as in `qutip_fcs.cumulants`. A `Problem`'s own is the default.
        order : int
            The highest order, from 1 to 100.
        kind : {"ordinary", "factorial"}
            Which cumulants.

        Returns
        -------
        Cumulants, or a dict of them for a dict of currents

        Examples
        --------
        >>> from qutip import fcs
        >>> solver = fcs.FCSSolver(fcs.gallery.quantum_dot())
        >>> solver.cumulants(order=3, kind="factorial").values.round(6).tolist()
        [0.083333, -0.023148, 0.01929]
        """
        began, prepared = time.perf_counter(), self._prepared
        order, kind = checked_order(order), checked_kind(kind)
        with _memory.explained():
            checked = check_currents(prepared.model, self._current if current is None else current)
            return solve_cumulants(prepared, checked, order, kind, began)

    def drazin(self, X: Any) -> Any:
        r"""Apply the Drazin inverse of the Liouvillian, without forming it.

        The result :math:`Y` solves :math:`\mathcal{L} Y = X - \rho_{ss} \operatorname{tr} X`, with
        :math:`\operatorname{tr} Y = 0`.

        Parameters
        ----------
        X : Qobj or matrix
            Any operator, Hermitian or not, or its stacked form (``operator_to_vector``).

        Returns
        -------
        Qobj
            An operator, stacked if `X` was. For a rate equation, both are vectors.

        Examples
        --------
        >>> import qutip
        >>> solver = qutip.fcs.FCSSolver(qutip.fcs.gallery.quantum_dot())
        >>> solver.drazin(qutip.sigmaz()).diag().real.round(4).tolist()
        [-1.6667, 1.6667]
        """
        model = self._prepared.model
        with _memory.explained():
            result = self._prepared.apply_drazin(model.read_matrix(X, "X", unit=False))
        return model.shaped_like(result, X)

    def __repr__(self) -> str:
        stats = self.stats
        return (
            f"FCSSolver({stats['sector']:,} of {stats['dimension']:,} unknowns, {stats['solver']})"
        )
