"""The baths behind a list of exponents, each set against the thermal bath that it stands for."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._typing import Array
from .hierarchy_spectra import Occupation, Spectra, geometric, occupation, pade
from .hierarchy_tags import names, same_tag
from .hierarchy_temperature import Equilibrium, fitted, is_uniform, of_expansion

# A transition with less than this share of the coupling's weight sets no range of energies.
_RARE = 1e-6
# The reference's last pole lies this many times further out, as errors in the tails fall as 1/pole.
_FURTHER = 2.5
# The reference is this many times closer to a thermal bath, unless that is below the floor.
_CLOSER, _FLOOR = 100, 1e-12
# Beyond this many poles, a geometric series of them covers a wide range better than Padé's.
_MOST_PADE = 12
# A geometric series starts this far below the system's energies, and ends at most this far above.
_RANGE = 300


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
    """The energies that a coupling operator takes from the system."""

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


class Bath:
    """Exponents that share a tag, a coupling operator and a temperature."""

    def __init__(self, exponents: Sequence[Any], places: range) -> None:
        self.places, self.exponents = places, [exponents[k] for k in places]
        self.Q, self.tag = self.exponents[0].Q, self.exponents[0].tag
        self.spectra = Spectra.of(self.exponents)
        decays = self.spectra.rates.real
        #: An undamped mode has no smooth spectrum, and a uniform filling needs no expansion.
        self.is_exact = bool((decays <= 0).any()) or is_uniform(self.spectra)
        self.expansion = None if self.is_exact else of_expansion(self.spectra)
        self.thermal_poles = self.spectra.rates[self.spectra.is_thermal_pole].real

    @property
    def name(self) -> str:
        if self.tag is None:
            return f"the untagged bath that starts at exponent {self.places[0]}"
        return f"the bath {names(self.tag)[-1]!r}"

    @property
    def flaw(self) -> str | None:
        """Why the exponents give no clue to the bath that was meant, and what to do about it."""
        s = self.spectra
        if (s.rates.real < 0).any():
            return "has an exponent that grows. Fit it by another method, or with fewer exponents"
        if s.fermionic and s.emission.any() and np.array_equal(s.emission, s.absorption):
            return "is half filled at every energy, as with no Padé term at all. Raise `Nk`"
        return None

    @property
    def terminator(self) -> float | None:
        """The white noise that makes a bosonic expansion exact at ω = 0: QuTiP's `delta`."""
        if self.expansion is None or self.spectra.fermionic:
            return None
        s = self.spectra
        slope = (1j * s.density / s.rates**2).sum().real
        return float(self.expansion.T * slope - (s.emission / s.rates).sum().real)


def _alike(a: Any, b: Any) -> bool:
    same_operator = a.Q is b.Q or np.array_equal(a.Q.full(), b.Q.full())
    return a.fermionic == b.fermionic and same_operator and same_tag(a.tag, b.tag)


def baths_of(exponents: Sequence[Any]) -> list[Bath]:
    baths, start = [], 0
    for end, following in enumerate([*exponents[1:], None], 1):
        if following is not None and _alike(following, exponents[start]):
            continue
        whole = Bath(exponents, range(start, end))
        pieces = [] if whole.expansion or whole.is_exact else list(_pieces(exponents, start, end))
        baths += pieces if pieces and pieces[-1].places.stop == end else [whole]
        start = end
    return baths


def _pieces(exponents: Sequence[Any], start: int, end: int) -> Iterator[Bath]:
    """Split off expansions, for baths that follow each other with one tag and one operator."""
    # A single pole fits some temperature whatever it is, so it is no evidence of a bath.
    step = 2 if exponents[start].fermionic else 1
    for stop in range(end, start, -step):
        bath = Bath(exponents, range(start, stop))
        if bath.expansion and len(bath.spectra.rates) > 1:
            yield bath
            if stop < end:
                yield from _pieces(exponents, stop, end)
            return


class Fidelity:
    """How well a bath's exponents, with the white noise `delta`, serve the system's transitions."""

    def __init__(self, bath: Bath, transitions: Transitions, delta: float) -> None:
        self.bath, s = bath, bath.spectra
        self._weights = transitions.forth + transitions.back
        self._transitions, energies = transitions, transitions.energies
        # The Bose function has a pole at 0, where its product with the density is smooth.
        damped = s.rates.real > 0
        slowest = float(abs(s.rates[damped]).min()) if damped.any() else 1.0
        near = 1e-5 * slowest
        self._energies = energies if s.fermionic else np.where(abs(energies) < near, near, energies)
        self._out, self._back = (
            s.at(part * damped, self._energies).real + 2 * delta
            for part in (s.emission, s.absorption)
        )
        self._density = self._out + s.sign * self._back
        #: The largest energy that matters to the system, or to the bath if the system has none.
        self._top = float(abs(energies).max(initial=0.0))
        self._top = self._top if self._top > near else slowest

    @cached_property
    def equilibrium(self) -> Equilibrium | None:
        if self.bath.is_exact or self.bath.expansion:
            return self.bath.expansion
        s = self.bath.spectra
        peak = s.rates[(abs(s.density) / s.rates.real).argmax()]
        reach = max(2 * self._top, abs(peak))
        return fitted(s, np.linspace(-reach if s.fermionic else 0, reach, 400))

    def _share(self, errors: Array, emphasis: Array | float = 1.0) -> float:
        weights = self._weights * emphasis
        total = float(weights @ (abs(self._out) + abs(self._back)))
        return float(weights @ abs(errors)) / total if total else 0.0

    def _imbalance(self, absorption: Array, emphasis: Array | float = 1.0) -> float:
        if self.equilibrium is None:
            return 0.0
        thermal = occupation(self.bath.spectra.fermionic, *self.equilibrium[:2], self._energies)
        return 2 * self._share(absorption - self._density * thermal, emphasis)

    @property
    def imbalance(self) -> float:
        """The share of the transition rates that breaks detailed balance."""
        return self._imbalance(self._back)

    @property
    def negativity(self) -> float:
        """The share of the transition rates that is negative."""
        return self._share(np.minimum(self._out, 0) + np.minimum(self._back, 0))

    @property
    def density_error(self) -> float:
        """The relative error of the spectral density, which the reference shares."""
        if self.equilibrium is None:
            return self.negativity
        # Bosonic transitions count by their energy: fits are at their worst where nothing flows.
        carried = np.where(self.bath.spectra.fermionic, 1.0, self._transitions.energies)
        negative = self._share(np.minimum(np.sign(carried) * self._density, 0), abs(carried))
        # A fit's density is unknown, and presumably as far off as its detailed balance.
        unknown = 0.0 if self.equilibrium.exact else self._imbalance(self._back, abs(carried))
        return negative + unknown

    @property
    def quantum(self) -> float:
        """The typical amount that one transition carries."""
        if self.bath.spectra.fermionic:
            return 1.0
        squares = self._weights @ self._transitions.energies**2 / (self._weights.sum() or 1.0)
        T = self.equilibrium.T if self.equilibrium else 0.0
        return float(max(squares**0.5, min(T, self._top), 1e-3 * self._top))

    @property
    def traffic(self) -> float:
        """The rate of all transitions, by the golden rule."""
        forth, back = self._transitions[1:]
        return float(forth @ abs(self._out) + back @ abs(self._back))

    def is_negligible(self, delta: float, share: float) -> bool:
        return self._share(np.full(len(self._weights), 4 * delta)) <= share

    def reference(self) -> list[Any]:
        """Return the exponents of a bath with the same density that is much closer to thermal."""
        if self.equilibrium is None:
            return self.bath.exponents
        return self._exponents(self._better_occupation(self.equilibrium))

    def coarse(self, poles: int) -> list[Any]:
        """Return a Padé expansion with at most this many thermal poles, if the bath has more."""
        bath = self.bath
        if bath.expansion is None or len(bath.thermal_poles) <= poles:
            return bath.exponents
        return self._exponents(pade(bath.spectra.fermionic, *bath.expansion[:2], poles))

    def _exponents(self, function: Occupation) -> list[Any]:
        return self.bath.spectra.filled(function).exponents(self.bath.exponents[0])

    def _better_occupation(self, equilibrium: Equilibrium) -> Occupation:
        (T, mu, exact), s, poles = equilibrium, self.bath.spectra, self.bath.thermal_poles
        goal = max(self.imbalance / _CLOSER, _FLOOR)
        top = float(abs(self._energies - mu).max(initial=self._top))
        if exact and len(poles):
            last, most = _FURTHER * poles.max(), 2 * len(poles) + _MOST_PADE
        else:
            # A fit is good across the density, so its reference must be too.
            top = max(top, float(s.rates.real.min()))
            highest = min(float(abs(s.rates - 1j * mu).max()), _RANGE * top)
            last, most = _FURTHER**2 * highest, _MOST_PADE
        for count in range(2, most + 1 if T else 0):
            function = pade(s.fermionic, T, mu, count)
            absorption = self._density * function(self._energies)
            if function.poles[-1] >= last and self._imbalance(absorption) <= goal:
                return function
        return geometric(s.fermionic, T, mu, top / _RANGE, max(last, _FURTHER**2 * top))
