"""The large deviations of `FCSSolver`."""

from typing import Any, Literal, overload

from qutip_fcs._inputs.current import CurrentLike
from qutip_fcs._inputs.types import FloatArray, Reals
from qutip_fcs._results.bare import with_error_if
from qutip_fcs._statistics.stationary import any_basis_deviations, large_deviations, rate_function

from .base import SolverBase, in_turn


class LargeDeviationMethods(SolverBase):
    @overload
    def scgf(
        self, current: CurrentLike, slist: Reals, *, return_error: Literal[False] = False
    ) -> FloatArray: ...
    @overload
    def scgf(
        self, current: CurrentLike, slist: Reals, *, return_error: Literal[True]
    ) -> tuple[FloatArray, FloatArray]: ...
    @in_turn
    def scgf(self, current: Any, slist: Any, *, return_error: bool = False) -> Any:
        r"""Return the scaled cumulant generating function.

        :math:`\theta(s) = \lim \ln \langle e^{s N(t)} \rangle / t` is the leading eigenvalue of
        the tilted generator. Positive s favours more counts.

        Parameters
        ----------
        current : jump, list or Current
        slist : list of float
            Values of the counting field, in units of one over the weights.
        return_error : bool
            If true, return ``(values, errors)``, with the estimated absolute errors.

        Returns
        -------
        numpy.ndarray

        Examples
        --------
        >>> from qutip import fcs
        >>> dot = fcs.gallery.quantum_dot()
        >>> fcs.FCSSolver(dot).scgf(dot.current, [-1, 0, 1]).round(5).tolist()
        [-0.05835, 0.0, 0.11942]
        """
        methods = large_deviations if self._inputs.model.shows_positivity else any_basis_deviations
        estimate = self._of_one(methods.scgf, current, slist, "slist")
        return with_error_if(estimate, return_error)

    @overload
    def rate_function(
        self, current: CurrentLike, jlist: Reals, *, return_error: Literal[False] = False
    ) -> FloatArray: ...
    @overload
    def rate_function(
        self, current: CurrentLike, jlist: Reals, *, return_error: Literal[True]
    ) -> tuple[FloatArray, FloatArray]: ...
    @in_turn
    def rate_function(self, current: Any, jlist: Any, *, return_error: bool = False) -> Any:
        r"""Return the rate function :math:`I(j) = \sup_s [s j - \theta(s)]`.

        At long times, :math:`P(N = j t) \sim e^{-t I(j)}`.

        Parameters
        ----------
        current : jump, list or Current
        jlist : list of float
            Values of the time-averaged current.
        return_error : bool
            If true, return ``(values, errors)``, with the estimated absolute errors.

        Returns
        -------
        numpy.ndarray
            Infinite for a current that cannot occur.

        Examples
        --------
        >>> from qutip import fcs
        >>> dot = fcs.gallery.quantum_dot()
        >>> fcs.FCSSolver(dot).rate_function(dot.current, [-1, 0, 1 / 12]).round(6).tolist()
        [inf, 0.1, 0.0]
        """
        methods = rate_function if self._inputs.model.shows_positivity else any_basis_deviations
        estimate = self._of_one(methods.rate_function, current, jlist, "jlist")
        return with_error_if(estimate, return_error)
