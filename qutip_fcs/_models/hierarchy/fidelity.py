"""Compares a bath's exponents with the thermal bath that they approximate."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from qutip_fcs._support.arrays import Array

from .baths import Bath
from .compression import compressed, sampled_energies
from .spectra import Occupation, occupation
from .temperature import Equilibrium, fitted, misfit

# A transition with less than this share of the coupling's weight sets no range of energies.
_RARE = 1e-6
# A transition is taken to be at most this many times narrower than the largest energy.
_RANGE = 300
# If a temperature fitted over the band misses the system's rates by this share, another is fitted
# at the system's energies alone. Chosen by trial.
_POOR_FIT = 0.25
# Detailed balance is fitted at this many energies.
_POINTS = 400
# An energy below this share of the bath's slowest rate counts as zero. A bosonic spectrum is read
# at that distance from zero, where the Bose function has its pole.
_NEAR_ZERO = 1e-5
# A transition is taken to carry at least this share of the largest energy, so that it has a unit.
_LEAST_ENERGY = 1e-3


class Levels(NamedTuple):
    """The eigenstates of the system's Hamiltonian."""

    energies: Array
    states: Array

    @classmethod
    def of(cls, liouvillian: sp.csr_array) -> "Levels":
        d, terms = round(liouvillian.shape[0] ** 0.5), liouvillian.tocoo()
        from_left = terms.row // d == terms.col // d
        H = np.zeros((d, d), complex)
        index = terms.row[from_left] % d, terms.col[from_left] % d
        np.add.at(H, index, 1j * terms.data[from_left] / d)
        return cls(*np.linalg.eigh((H + H.conj().T) / 2))


class Transitions(NamedTuple):
    """The energies that a coupling operator takes from the system, with their weights."""

    energies: Array
    #: The squared matrix element, times the population of the state before, and of that after.
    forth: Array
    back: Array

    @classmethod
    def of(cls, levels: Levels, Q: Array, state: Array) -> "Transitions":
        U = levels.states
        populations = abs((U.conj() * (state @ U)).sum(axis=0))
        squares = abs(U.conj().T @ Q @ U) ** 2
        forth, back = squares * populations, squares * populations[:, None]
        kept = forth + back >= _RARE * (forth + back).max()
        return cls((levels.energies - levels.energies[:, None])[kept], forth[kept], back[kept])

    @classmethod
    def mean(cls, each: Sequence["Transitions"]) -> "Transitions":
        """Return those of a driven system, given those at several times."""
        energies, forth, back = map(np.concatenate, zip(*each, strict=True))
        return cls(energies, forth / len(each), back / len(each))


class Fidelity:
    """How well a bath's exponents, with the white noise `delta`, serve the system's transitions."""

    def __init__(self, bath: Bath, transitions: Transitions, delta: float) -> None:
        self.bath, self._delta, s = bath, delta, bath.spectra
        self._weights = transitions.forth + transitions.back
        self._transitions, energies = transitions, transitions.energies
        # The Bose function has a pole at 0, where its product with the density is smooth.
        damped = s.rates.real > 0
        slowest = float(abs(s.rates[damped]).min()) if damped.any() else 1.0
        near = _NEAR_ZERO * slowest
        self._energies = energies if s.fermionic else np.where(abs(energies) < near, near, energies)
        self._out, self._back = (
            s.at(part * damped, self._energies).real + 2 * delta
            for part in (s.emission, s.absorption)
        )
        self._density = self._out + s.sign * self._back
        # Bosonic transitions count by their energy: fits are at their worst where nothing flows.
        self._carried = np.where(s.fermionic, 1.0, energies)
        #: The largest energy that matters to the system, or to the bath if the system has none.
        self.top = float(abs(energies).max(initial=0.0))
        self.top = self.top if self.top > near else slowest

    def _grid(self, reach: float) -> Array:
        return np.linspace(-reach if self.bath.spectra.fermionic else 0, reach, _POINTS)

    @property
    def _band(self) -> Array:
        """An even grid that covers the system's energies and the peak of the density."""
        return self._grid(max(2 * self.top, abs(self.bath.spectra.peak)))

    @property
    def is_fit(self) -> bool:
        return not (self.bath.is_exact or self.bath.expansion)

    @cached_property
    def equilibrium(self) -> Equilibrium | None:
        """The bath's T and μ, or None if it needs none or none describes it."""
        if not self.is_fit:
            return self.bath.expansion
        s, poles = self.bath.spectra, self.bath.thermal_poles
        fits = [fitted(s, self._band)]
        # A lead is half filled beyond its last thermal pole, which looks like a very high T.
        ends_early = s.fermionic and 0 < poles.max(initial=0.0) < abs(s.peak)
        if ends_early or self._imbalance(self._back, fits[0]) > _POOR_FIT:
            fits.append(fitted(s, self._grid(self.top)))
        best = min(fits, key=lambda fit: self._imbalance(self._back, fit))
        return best if self._imbalance(self._back, best) < 1 else None

    @property
    def flaw(self) -> str | None:
        """Why there is no thermal bath to compare with, and what to do about it."""
        if not self.bath.flaw and self.is_fit and self.equilibrium is None:
            return (
                "fits no temperature at the system's frequencies. Fit it with more exponents, "
                "and a spectrum at both signs of the frequency"
            )
        return self.bath.flaw

    @property
    def coupling_rate(self) -> float:
        """The rate of which `imbalance` is a share: both directions of all transitions."""
        return float(self._weights @ (abs(self._out) + abs(self._back)))

    def _share(self, errors: Array, emphasis: Array | float = 1.0) -> float:
        weights = self._weights * emphasis
        total = float(weights @ (abs(self._out) + abs(self._back)))
        return float(weights @ abs(errors)) / total if total else 0.0

    def _imbalance(self, absorption: Array, equilibrium: Equilibrium) -> float:
        thermal = occupation(self.bath.spectra.fermionic, *equilibrium[:2], self._energies)
        return 2 * self._share(absorption - self._density * thermal)

    @property
    def imbalance(self) -> float:
        """The share of the transition rates that breaks detailed balance."""
        if self.equilibrium is None:
            return float(self.is_fit)
        return self._imbalance(self._back, self.equilibrium)

    def imbalance_with(self, function: Occupation) -> float:
        """Return that share for the bath with the same density and this occupation."""
        equilibrium = Equilibrium(function.T, function.mu, exact=True)
        return self._imbalance(self._density * function(self._energies), equilibrium)

    def furthest_from(self, mu: float) -> float:
        """Return how far from μ the system's energies reach, and at least `top`."""
        return float(abs(self._energies - mu).max(initial=self.top))

    @property
    def negativity(self) -> float:
        """The share of the transition rates that is negative."""
        return self._share(np.minimum(self._out, 0) + np.minimum(self._back, 0))

    @property
    def density_error(self) -> float:
        """The share of the spectral density that is negative, as the reference's is too."""
        if self.equilibrium is None:
            return self.negativity
        signs = np.sign(self._carried)
        return self._share(np.minimum(signs * self._density, 0), abs(self._carried))

    @property
    def fit_error(self) -> float:
        """The share of all transitions by which a fit may miss the bath that was meant.

        That bath is unknown, and the fit presumably as far from it as from detailed balance. Its
        errors oscillate, so one that is small at the system's energies may be so by chance.
        """
        if not self.is_fit or self.equilibrium is None:
            return 0.0
        s, (T, mu, _), (_, forth, back) = self.bath.spectra, self.equilibrium, self._transitions
        errors = np.maximum(misfit(s, T, mu, self._energies), misfit(s, T, mu, self._band).mean())
        total = abs(self._carried) @ (forth * abs(self._out) + back * abs(self._back))
        return float(abs(self._carried) @ (self._weights * errors) / total) if total else 0.0

    def quantum(self, per_energy: float, per_particle: float) -> float:
        """Return the typical amount that one transition adds to a count with these weights."""
        if not per_energy:
            return abs(per_particle)
        amounts = self._transitions.energies + per_particle / per_energy
        squares = self._weights @ amounts**2 / (self._weights.sum() or 1.0)
        T = self.equilibrium.T if self.equilibrium else 0.0
        least = max(min(T, self.top), _LEAST_ENERGY * self.top)
        return abs(per_energy) * float(max(squares**0.5, least))

    @property
    def traffic(self) -> float:
        """The rate of all transitions (the dynamical activity), by the golden rule."""
        forth, back = self._transitions[1:]
        return float(forth @ abs(self._out) + back @ abs(self._back))

    def is_negligible(self, delta: float, share: float) -> bool:
        return self._share(np.full(len(self._weights), 4 * delta)) <= share

    @property
    def probed_energies(self) -> Array:
        """The energies at which deeper tiers see this bath."""
        s = self.bath.spectra
        reach = 2 * abs(s.rates[~s.is_thermal_pole]).max(initial=self.top)
        width = np.clip(self.traffic, self.top / _RANGE, self.top)
        return sampled_energies(self._energies, self._weights, width, reach)

    def surrogate(self, poles: int, energies: Array) -> list[Any]:
        """Return an expansion with at most this many thermal poles, if the bath has more."""
        bath = self.bath
        if bath.expansion is None or len(bath.thermal_poles) <= poles:
            return bath.exponents
        T, mu, _ = bath.expansion
        return self.exponents(compressed(bath.spectra, T, mu, self._delta, energies, poles))

    def exponents(self, function: Occupation) -> list[Any]:
        """Return those of the bath with the same density and this occupation."""
        return self.bath.spectra.filled(function).exponents(self.bath.exponents[0])
