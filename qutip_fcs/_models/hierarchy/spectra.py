"""The spectra that a bath's exponents stand for, and the exponents of a thermal bath.

A bath takes up the energy ω at the rate `emission`, and gives it at the rate `absorption`. Their
difference for bosons, or sum for fermions, is the spectral density. The bath is thermal if the
absorption is that density times the Bose or Fermi function.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal
from scipy.special import expit

from qutip_fcs._support.arrays import Array

# Rates this close are one pole, and a density this far below its two parts has cancelled.
_SAME = 1e-10
# Poles in this ratio give the Bose or Fermi function to about six digits between them.
_RATIO = 2.2
# Their residues are fitted at this many energies for each pole. If the series starts at the first
# thermal pole, the energies start this many times below it. Both were chosen by trial.
_POINTS_PER_POLE, _BELOW_FIRST = 20, 30


def amplitudes(exponent: Any) -> tuple[complex, complex]:
    """Return a bosonic exponent's amplitudes in the correlation function and in its conjugate."""
    kind, first = exponent.type.name, complex(exponent.ck)
    real, imaginary = {"R": (first, 0), "I": (0, first), "RI": (first, exponent.ck2)}[kind]
    return real + 1j * imaginary, real - 1j * imaginary


class Occupation(NamedTuple):
    """The Bose or Fermi function as a sum over simple poles at μ ± i `poles`."""

    fermionic: bool
    T: float
    mu: float
    poles: Array
    #: They are all T in Matsubara's series.
    residues: Array

    def __call__(self, energies: Array) -> Array:
        x = energies - self.mu
        odd = 2 * x * (self.residues / (x[:, None] ** 2 + self.poles**2)).sum(axis=1)
        return np.asarray(0.5 - odd if self.fermionic else self.T / x - 0.5 + odd)


def occupation(fermionic: bool, T: float, mu: float, energies: Array) -> Array:
    """Return the exact Bose or Fermi function, at real energies."""
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        x = np.nan_to_num((energies - mu) / np.float64(T))
        return np.asarray(expit(-x) if fermionic else 1 / np.expm1(x))


def matsubara(fermionic: bool, T: float, mu: float, count: int) -> Occupation:
    poles = np.pi * T * (2 * np.arange(1, count + 1) - fermionic)
    return Occupation(fermionic, T, mu, poles, np.full(count, T))


def pade(fermionic: bool, T: float, mu: float, count: int) -> Occupation:
    """Return the approximant of Hu, Xu and Yan (2010), as the Gauss rule of its fraction."""
    odd = 2.0 * np.arange(2 * count) + (1 if fermionic else 3)
    nodes, vectors = eigh_tridiagonal(np.zeros(2 * count), (odd[:-1] * odd[1:]) ** -0.5)
    poles = -2 / nodes[:count]
    return Occupation(
        fermionic, T, mu, T * poles, T * (poles * vectors[0, :count]) ** 2 / 4 / odd[0]
    )


def geometric(fermionic: bool, T: float, mu: float, lowest: float, highest: float) -> Occupation:
    """Fit the function between two distances from μ, where Padé would need too many poles."""
    first = np.pi * T * (2 - fermionic)
    start = max(first, lowest)
    poles = start * _RATIO ** np.arange(np.ceil(np.log(highest / start) / np.log(_RATIO)) + 2)
    nearest = start if start > first else start / _BELOW_FIRST
    x = np.geomspace(nearest, highest, _POINTS_PER_POLE * len(poles))
    rest = occupation(fermionic, T, 0.0, x) - Occupation(fermionic, T, 0.0, x[:0], x[:0])(x)
    terms = 2 * x[:, None] * poles / (x[:, None] ** 2 + poles**2)
    weights = np.linalg.lstsq(terms, -rest if fermionic else rest, rcond=None)[0]
    return Occupation(fermionic, T, mu, poles, weights * poles)


class Spectra(NamedTuple):
    """Each spectrum is 2 Re Σ amplitude / (rate - iω)."""

    fermionic: bool
    rates: Array
    emission: Array
    absorption: Array

    @classmethod
    def of(cls, exponents: Sequence[Any]) -> "Spectra":
        poles: list[list[complex]] = []
        for e in exponents:
            rate, parts = complex(e.vk), (complex(e.ck), 0j) if e.fermionic else amplitudes(e)
            if e.type.name == "+":
                rate, parts = rate.conjugate(), (0j, parts[0].conjugate())
            pole = next((p for p in poles if abs(p[0] - rate) <= _SAME * abs(rate)), None)
            if pole is not None:
                pole[1:] = pole[1] + parts[0], pole[2] + parts[1]
            elif any(parts):
                poles.append([rate, *parts])
        return cls(exponents[0].fermionic, *np.array(poles, complex).reshape(-1, 3).T)

    @property
    def sign(self) -> int:
        return 1 if self.fermionic else -1

    @property
    def density(self) -> Array:
        return np.asarray(self.emission + self.sign * self.absorption)

    @property
    def is_thermal_pole(self) -> Array:
        """Tell which rates drop out of the density, and so belong to the occupation."""
        return np.asarray(abs(self.density) <= _SAME * abs(self.emission))

    @property
    def peak(self) -> complex:
        """The rate of the highest Lorentzian in the density."""
        return complex(self.rates[(abs(self.density) / self.rates.real).argmax()])

    def at(self, parts: Array, energies: Array) -> Array:
        """Return the spectrum with the amplitudes `parts`, continued to complex energies."""
        used, z = parts != 0, 1j * np.asarray(energies)[:, None]
        parts, rates = parts[used], self.rates[used]
        return np.asarray((parts / (rates - z) + parts.conj() / (rates.conj() + z)).sum(axis=1))

    def filled(self, function: Occupation) -> "Spectra":
        """Return the bath with the same density, and the given occupation."""
        own = ~self.is_thermal_pole
        rates, density = self.rates[own], self.density[own]
        added = function.poles + 1j * function.mu
        residues = 1j * function.residues * self.at(self.density * own, -1j * added)
        absorption = np.append(density * function(-1j * rates), self.sign * residues)
        emission = np.append(density, 0 * added) - self.sign * absorption
        return Spectra(self.fermionic, np.append(rates, added), emission, absorption)

    def exponents(self, like: Any) -> list[Any]:
        """Return QuTiP's exponents, with the coupling operator, tag and limit of `like`."""
        from qutip.solver.heom import BathExponent

        made, (dim, Q, tag) = [], (like.dim, like.Q, like.tag)
        for rate, out, back in zip(self.rates, self.emission, self.absorption, strict=True):
            if self.fermionic:
                made.append(BathExponent("+", 2, Q, back.conj(), rate.conj(), None, 1, tag))
                made.append(BathExponent("-", 2, Q, out, rate, None, -1, tag))
            else:
                real, imaginary = (out + back) / 2, (out - back) / 2j
                made.append(BathExponent("RI", dim, Q, real, rate, imaginary, None, tag))
        return made
