"""The methods of `FCSSolver` at zero frequency."""

import time
from collections.abc import Sequence
from typing import Any, Generic, Literal, overload

import numpy as np
import qutip
from numpy.typing import NDArray

from qutip_fcs._inputs.current import Currents, NamedCurrents, OneCurrent
from qutip_fcs._inputs.options import checked_kind, checked_order
from qutip_fcs._inputs.types import (
    FloatArray,
    Integer,
    Kind,
    State,
)
from qutip_fcs._results.bare import with_error_if
from qutip_fcs._results.cumulants import Cumulants
from qutip_fcs._results.types import NamedCumulants, Result
from qutip_fcs._solving.requests import (
    check_currents,
    drazin_of,
    solve_covariance,
    solve_cumulants,
    solve_joint_cumulant,
    steady_state,
)

from .base import SolverBase, in_turn


class CumulantMethods(SolverBase, Generic[Result]):
    @property
    @in_turn
    def rhoss(self) -> qutip.Qobj:
        """The steady state: a `Qobj`, or a vector for a rate equation or a generator."""
        return steady_state(self._prepared)

    @overload
    def cumulants(self, *, order: Integer = 2, kind: Kind = "ordinary") -> Result: ...
    @overload
    def cumulants(
        self, current: OneCurrent, order: Integer = 2, kind: Kind = "ordinary"
    ) -> Cumulants: ...
    @overload
    def cumulants(
        self, current: NamedCurrents, order: Integer = 2, kind: Kind = "ordinary"
    ) -> NamedCumulants: ...
    @in_turn
    def cumulants(self, current: Any = None, order: Integer = 2, kind: str = "ordinary") -> Any:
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
        own = self._inputs.counted() if current is None else None
        checked = check_currents(prepared.model, current) if own is None else own
        return solve_cumulants(prepared, checked, order, kind, began)

    @overload
    def drazin(self, X: State, *, return_error: Literal[False] = False) -> qutip.Qobj: ...
    @overload
    def drazin(self, X: State, *, return_error: Literal[True]) -> tuple[qutip.Qobj, FloatArray]: ...
    @in_turn
    def drazin(self, X: Any, *, return_error: bool = False) -> Any:
        r"""Apply the Drazin inverse of the Liouvillian, without forming it.

        The result :math:`Y` solves :math:`\mathcal{L} Y = X - \rho_{ss} \operatorname{tr} X`, with
        :math:`\operatorname{tr} Y = 0`.

        Parameters
        ----------
        X : Qobj or matrix
            Any operator, Hermitian or not, or its stacked form (``operator_to_vector``).
        return_error : bool
            If true, return ``(Y, errors)``, with an array that bounds the error of each entry.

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
        return drazin_of(self._prepared, X, return_error)

    @overload
    def covariance(
        self, currents: Currents, *, return_error: Literal[False] = False
    ) -> FloatArray: ...
    @overload
    def covariance(
        self, currents: Currents, *, return_error: Literal[True]
    ) -> tuple[FloatArray, FloatArray]: ...
    @in_turn
    def covariance(self, currents: Any, *, return_error: bool = False) -> Any:
        r"""Return the matrix of second cumulants, :math:`\lim \mathrm{Cov}(N_i, N_j) / t`.

        Parameters
        ----------
        currents : list or dict of currents
            They may share jumps.
        return_error : bool
            If true, return ``(values, errors)``, with the estimated absolute errors.

        Returns
        -------
        numpy.ndarray

        Examples
        --------
        >>> from qutip import fcs
        >>> dot = fcs.gallery.quantum_dot()
        >>> fcs.FCSSolver(dot).covariance(dot.c_ops[:2]).round(4).tolist()
        [[0.0602, 0.0602], [0.0602, 0.0602]]
        """
        return with_error_if(solve_covariance(self._prepared, currents), return_error)

    @overload
    def joint_cumulant(
        self,
        currents: Currents,
        orders: Sequence[Integer] | NDArray[np.integer[Any]],
        *,
        return_error: Literal[False] = False,
    ) -> float: ...
    @overload
    def joint_cumulant(
        self,
        currents: Currents,
        orders: Sequence[Integer] | NDArray[np.integer[Any]],
        *,
        return_error: Literal[True],
    ) -> tuple[float, float]: ...
    @in_turn
    def joint_cumulant(
        self,
        currents: Any,
        orders: Sequence[Integer] | NDArray[np.integer[Any]],
        *,
        return_error: bool = False,
    ) -> Any:
        r"""Return one mixed cumulant, :math:`\partial_1^{n_1} \partial_2^{n_2} \dots \theta(0)`.

        Parameters
        ----------
        currents : list or dict of currents
            They may share jumps.
        orders : list of int
            The order in each current.
        return_error : bool
            If true, return ``(values, errors)``, with the estimated absolute errors.

        Returns
        -------
        float

        Examples
        --------
        >>> from qutip import fcs
        >>> dot = fcs.gallery.quantum_dot()
        >>> round(fcs.FCSSolver(dot).joint_cumulant(dot.c_ops[:2], orders=(2, 1)), 6)
        0.033179
        """
        return with_error_if(solve_joint_cumulant(self._prepared, currents, orders), return_error)
