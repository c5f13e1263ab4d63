"""The spectra of `FCSSolver`."""

from typing import Any, Literal, overload

from qutip_fcs._inputs.current import CurrentLike, Currents
from qutip_fcs._inputs.options import real_list
from qutip_fcs._inputs.types import ComplexArray, FloatArray, Reals
from qutip_fcs._results.bare import with_error_if
from qutip_fcs._solving.requests import solve_cross_spectrum, solve_spectrum

from .base import SolverBase, in_turn


class SpectrumMethods(SolverBase):
    @overload
    def spectrum(
        self, current: CurrentLike, wlist: Reals, *, return_error: Literal[False] = False
    ) -> FloatArray: ...
    @overload
    def spectrum(
        self, current: CurrentLike, wlist: Reals, *, return_error: Literal[True]
    ) -> tuple[FloatArray, FloatArray]: ...
    @in_turn
    def spectrum(self, current: Any, wlist: Any, *, return_error: bool = False) -> Any:
        r"""Return the noise spectrum of a current.

        :math:`S(\omega) = \int d\tau\, e^{i\omega\tau} \langle \delta I(\tau) \delta I(0) \rangle`
        over all :math:`\tau`. It is real and even, and :math:`S(0) = c_2`.

        Parameters
        ----------
        current : jump, list or Current
        wlist : list of float
            Angular frequencies. Ask for all at once: they share their work.
        return_error : bool
            If true, return ``(values, errors)``, with the estimated absolute errors.

        Returns
        -------
        numpy.ndarray

        Examples
        --------
        >>> from qutip import fcs
        >>> dot = fcs.gallery.quantum_dot()
        >>> fcs.FCSSolver(dot).spectrum(dot.current, [0, 0.6, 100]).round(4).tolist()
        [0.0602, 0.0718, 0.0833]
        """
        found = solve_spectrum(self._prepared, current, real_list(wlist, "wlist"))
        return with_error_if(found, return_error)

    @overload
    def cross_spectrum(
        self, currents: Currents, wlist: Reals, *, return_error: Literal[False] = False
    ) -> ComplexArray: ...
    @overload
    def cross_spectrum(
        self, currents: Currents, wlist: Reals, *, return_error: Literal[True]
    ) -> tuple[ComplexArray, FloatArray]: ...
    @in_turn
    def cross_spectrum(self, currents: Any, wlist: Any, *, return_error: bool = False) -> Any:
        r"""Return the spectra of several currents with each other.

        :math:`S_{ij}(\omega) = \int d\tau\, e^{i\omega\tau}
        \langle \delta I_i(\tau) \delta I_j(0) \rangle`, which is Hermitian in i and j.

        Parameters
        ----------
        currents : list or dict of currents
        wlist : list of float
            Angular frequencies.
        return_error : bool
            If true, return ``(values, errors)``, with the estimated absolute errors.

        Returns
        -------
        numpy.ndarray
            Complex, indexed ``[i, j, ω]``.

        Examples
        --------
        >>> from qutip import fcs
        >>> dot = fcs.gallery.quantum_dot()
        >>> fcs.FCSSolver(dot).cross_spectrum(dot.c_ops[:2], [0.1, 0.2, 0.3]).shape
        (2, 2, 3)
        """
        found = solve_cross_spectrum(self._prepared, currents, real_list(wlist, "wlist"))
        return with_error_if(found, return_error)
