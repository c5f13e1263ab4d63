"""The methods of `FCSSolver` for two times."""

from typing import Any, Literal, overload

from qutip_fcs._inputs.current import CurrentLike
from qutip_fcs._inputs.options import real_list
from qutip_fcs._inputs.types import FloatArray, Reals
from qutip_fcs._results.bare import with_error_if
from qutip_fcs._results.waiting_times import WaitingTimes
from qutip_fcs._solving.bath_checks import check_statistic
from qutip_fcs._solving.requests import (
    counters_at_any_rate,
    counters_of_each,
    solve_curve,
    unweighted,
)
from qutip_fcs._statistics.stationary import any_basis_curves, correlations, waiting_times
from qutip_fcs._support.errors import collected_warnings

from .base import SolverBase, in_turn


class CorrelationMethods(SolverBase):
    @overload
    def correlation(
        self, current: CurrentLike, taulist: Reals, *, return_error: Literal[False] = False
    ) -> FloatArray: ...
    @overload
    def correlation(
        self, current: CurrentLike, taulist: Reals, *, return_error: Literal[True]
    ) -> tuple[FloatArray, FloatArray]: ...
    @in_turn
    def correlation(self, current: Any, taulist: Any, *, return_error: bool = False) -> Any:
        r"""Return :math:`\langle \delta I(\tau) \delta I(0) \rangle`, without its δ term at 0.

        Parameters
        ----------
        current : jump, list or Current
        taulist : list of float
            Delays, in any order and of either sign.
        return_error : bool
            If true, return ``(values, errors)``, with the estimated absolute errors.

        Returns
        -------
        numpy.ndarray

        Examples
        --------
        >>> from qutip import fcs
        >>> dot = fcs.gallery.quantum_dot()
        >>> fcs.FCSSolver(dot).correlation(dot.current, [0, 1]).round(5).tolist()
        [-0.00694, -0.00381]
        """
        methods = correlations if self._inputs.model.shows_positivity else any_basis_curves
        estimate = self._of_one(methods.correlation, current, taulist, "taulist")
        return with_error_if(estimate, return_error)

    @overload
    def g2(
        self, current: CurrentLike, taulist: Reals, *, return_error: Literal[False] = False
    ) -> FloatArray: ...
    @overload
    def g2(
        self, current: CurrentLike, taulist: Reals, *, return_error: Literal[True]
    ) -> tuple[FloatArray, FloatArray]: ...
    @in_turn
    def g2(self, current: Any, taulist: Any, *, return_error: bool = False) -> Any:
        r"""Return :math:`g^{(2)}(\tau) = 1 + \langle \delta I(\tau) \delta I(0) \rangle / c_1^2`.

        Parameters
        ----------
        current : jump, list or Current
            Jumps with a non-zero mean current. Their overall rate cancels, so ``a`` serves for
            ``sqrt(kappa) * a``; the ratios between several jumps do matter.
        taulist : list of float
            Delays, in any order and of either sign.
        return_error : bool
            If true, return ``(values, errors)``, with the estimated absolute errors.

        Returns
        -------
        numpy.ndarray

        Examples
        --------
        >>> from qutip import fcs
        >>> atom = fcs.gallery.resonance_fluorescence()
        >>> abs(fcs.FCSSolver(atom).g2(atom.current, [0, 50])).round(6).tolist()
        [0.0, 1.0]
        """
        delays = real_list(taulist, "taulist")
        if self._inputs.model.shows_positivity:
            counters = counters_at_any_rate(self._prepared, current)
            estimate = solve_curve(self._prepared, correlations.g2, counters, delays)
        else:
            # The rate cannot be fitted to such a model, and one that is too high does no harm.
            with collected_warnings():
                counters = counters_at_any_rate(self._prepared, current)
            estimate = any_basis_curves.g2(self._prepared.drazin, counters, delays)
        return with_error_if(estimate, return_error)

    @in_turn
    def waiting_times(
        self, current: CurrentLike, tlist: Reals = (), *, start: CurrentLike | None = None
    ) -> WaitingTimes:
        """Return the distribution of the time from one counted jump to the next.

        Jumps that are not in `current` go unseen, and weights play no part.

        Parameters
        ----------
        current : jump, list or Current
            The jumps that end the wait.
        tlist : list of float
            The times at which to give the density.
        start : jump, list or Current, optional
            The jumps that begin the wait. The default is `current`.

        Returns
        -------
        WaitingTimes

        Examples
        --------
        >>> from qutip import fcs
        >>> dot = fcs.gallery.quantum_dot()
        >>> round(fcs.FCSSolver(dot).waiting_times(dot.current, [0, 1, 2]).mean, 6)
        12.0
        """
        times = real_list(tlist, "tlist")
        currents = map(unweighted, [current] if start is None else [current, start])
        sides = counters_of_each(self._prepared, *currents)
        methods = waiting_times if self._inputs.model.shows_positivity else any_basis_curves
        waits = methods.waiting_times(self._prepared.drazin, sides[0], sides[-1], times)
        check_statistic(
            self._prepared,
            "waiting_times",
            lambda drazin, *own: methods.waiting_times(drazin, own[0], own[-1], times).density,
            times,
            waits.density,
            *sides,
        )
        density, error = waits.density
        (mean, variance), moment_errors = (part.tolist() for part in waits.moments)
        return WaitingTimes(times, density, mean, variance, error, *moment_errors)
