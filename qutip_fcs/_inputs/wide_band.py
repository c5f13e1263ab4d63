"""A lead with a flat band, which QuTiP does not have."""

import math
from numbers import Real
from typing import Any

import numpy as np
import qutip
from numpy.typing import ArrayLike
from scipy.special import expit

from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import ModelError

from .matrices import describe
from .options import number, one_of

# The Lorentzian that stands in for the band is this many times wider than T, and than gamma.
_WIDTH = 30


def fermi(energies: Array, T: float, mu: float) -> Array:
    """Return the occupation, with no overflow, and with all its digits in the tail."""
    if not T:
        return np.asarray(np.heaviside(mu - energies, 0.5))
    with np.errstate(over="ignore"):
        return np.asarray(expit((mu - energies) / T))


def _like(values: Array) -> Any:
    return values if np.ndim(values) else values.item()


class WideBandEnvironment(qutip.FermionicEnvironment):
    r"""A fermionic lead whose spectral density is the same at all energies.

    It fills a level :math:`\epsilon` at the rate :math:`\gamma f(\epsilon)`, and empties it at
    :math:`\gamma [1 - f(\epsilon)]`, where f is the Fermi function.

    Parameters
    ----------
    T : float
        The temperature, in energy units. It may be zero.
    mu : float
        The chemical potential. ``inf`` or ``-inf`` gives a lead that is full or empty.
    gamma : float
        The tunnelling rate, for a coupling operator of amplitude 1.
    tag : optional
        The name by which `Current.particles`, `Current.energy` and `Current.heat` know it.

    Examples
    --------
    >>> from qutip import fcs
    >>> lead = fcs.WideBandEnvironment(T=1.0, mu=0.0, gamma=0.02, tag="L")
    >>> lead.power_spectrum_plus(0.0)
    0.01
    """

    def __init__(self, T: float, mu: float, gamma: float, tag: Any = None) -> None:
        if not isinstance(mu, Real) or math.isnan(mu):
            raise ModelError(f"`mu` must be a real number, got {describe(mu)}.")
        super().__init__(number(T, "T", zero=True), float(mu), tag)
        self.gamma: float = number(gamma, "gamma", zero=True)

    def spectral_density(self, w: ArrayLike) -> Any:
        """Return `gamma`, in the shape of the energies `w`."""
        return _like(np.full(np.shape(w), self.gamma))

    def power_spectrum_plus(self, w: ArrayLike) -> Any:
        """Return the rate at which it fills a level of energy `w`."""
        return _like(self.gamma * fermi(np.asarray(w, float), self.T, self.mu))

    def power_spectrum_minus(self, w: ArrayLike) -> Any:
        """Return the rate at which it empties a level of energy `w`."""
        return _like(self.gamma * fermi(-np.asarray(w, float), self.T, -self.mu))

    def correlation_function_plus(self, t: ArrayLike) -> Any:
        """Return the Fourier transform of `power_spectrum_plus`. It is infinite at t = 0."""
        return self._correlation(np.asarray(t, float), self.mu)

    def correlation_function_minus(self, t: ArrayLike) -> Any:
        """Return that of `power_spectrum_minus`."""
        return self._correlation(np.asarray(t, float), -self.mu)

    def _correlation(self, t: Array, mu: float) -> Any:
        with np.errstate(all="ignore"):
            decay = self.T / np.sinh(np.pi * self.T * t) if self.T else 1 / (np.pi * t)
            tail = -0.5j * self.gamma * np.exp(1j * mu * t) * decay if math.isfinite(mu) else 0j
        return _like(np.where(t == 0, np.inf, tail))

    def approximate(
        self, method: str, Nk: int, tag: Any = None, *, W: float | None = None
    ) -> qutip.ExponentialFermionicEnvironment:
        """Return a sum of exponentials for a `HEOMSolver`, which needs a band of finite width.

        Parameters
        ----------
        method : {"pade", "matsubara"}
            The expansion of the Fermi function.
        Nk : int
            Its number of terms.
        tag : optional
            As in `qutip.LorentzianEnvironment.approx_by_pade`.
        W : float, optional
            The half width of a Lorentzian band around `mu`. It should far exceed the distance of
            the levels from `mu`. The default is 30 times the larger of `T` and `gamma`.

        Returns
        -------
        qutip.ExponentialFermionicEnvironment

        Examples
        --------
        >>> from qutip import fcs
        >>> lead = fcs.WideBandEnvironment(T=1.0, mu=0.0, gamma=0.02)
        >>> round(lead.approximate("pade", Nk=6).spectral_density(1.0), 4)
        0.02
        """
        one_of(method, "method", ("pade", "matsubara"))
        if not (self.T and math.isfinite(self.mu)):
            raise ModelError(
                f"A lead must have T > 0 and a finite `mu` to be expanded, got T = {self.T:g} and "
                f"`mu` = {self.mu:g}. Give it values that are small and large beside the levels."
            )
        width = _WIDTH * max(self.T, self.gamma) if W is None else number(W, "W")
        band = qutip.LorentzianEnvironment(self.T, self.mu, self.gamma, width, tag=self.tag)
        return getattr(band, f"approx_by_{method}")(Nk, tag)

    def approx_by_pade(
        self, Nk: int, tag: Any = None, *, W: float | None = None
    ) -> qutip.ExponentialFermionicEnvironment:
        """Return ``approximate("pade", ...)``, under the name that QuTiP's leads use."""
        return self.approximate("pade", Nk, tag, W=W)

    def approx_by_matsubara(
        self, Nk: int, tag: Any = None, *, W: float | None = None
    ) -> qutip.ExponentialFermionicEnvironment:
        """Return ``approximate("matsubara", ...)``."""
        return self.approximate("matsubara", Nk, tag, W=W)

    def __repr__(self) -> str:
        return (
            f"WideBandEnvironment(T={self.T:g}, mu={self.mu:g}, gamma={self.gamma:g}, "
            f"tag={self.tag!r})"
        )
