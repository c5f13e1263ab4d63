"""Every matrix element of every coupling between the levels, with its frequency and its rate."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qutip_fcs._inputs.spectra import Bath
from qutip_fcs._support.arrays import EPS, Array
from qutip_fcs._support.errors import ModelError, ModelWarning, warn

from .basis import Basis, Elements

# A frequency is moved by this many times its error to see what that does to its rate.
_EXAGGERATION = 64
# The roundings in a rate, beside that of its frequency.
_RATE_ROUNDINGS = 4
# An element below this share of the largest may be the rounding of the user's operator.
_STRAY = 64 * EPS
# A fit may give a spectrum that is slightly negative. As a share of its largest value, the first is
# not worth a warning, and the second cannot be meant.
_HARDLY_NEGATIVE, _NEGATIVE = 1e-6, 0.1


class Transitions(NamedTuple):
    """Each goes from the level in `columns` to that in `rows`."""

    rows: Array
    columns: Array
    harmonics: Array
    amplitudes: Array
    amplitude_errors: Array
    is_tail: Array
    #: The position of its coupling in `a_ops`. Those of `c_ops` follow.
    couplings: Array
    #: -1 for a fermion that leaves the system, 1 for one that enters, and otherwise 0.
    fermions: Array
    #: The energy that the system loses.
    frequencies: Array
    frequency_errors: Array
    #: The bath's spectrum there; 1 for a collapse operator.
    spectra: Array
    spectrum_errors: Array

    @classmethod
    def joined(cls, parts: Sequence["Transitions"]) -> "Transitions":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def only(self, chosen: Array) -> "Transitions":
        return Transitions(*(column[chosen] for column in self))

    @property
    def rates(self) -> Array:
        return np.asarray(abs(self.amplitudes) ** 2 * np.maximum(self.spectra, 0))

    @property
    def particles(self) -> Array:
        """What the system gains. A bosonic bath gives one quantum, or takes one."""
        return np.where(self.fermions == 0, -np.sign(self.frequencies), self.fermions)

    def channels(self) -> Array:
        """Number the operators: one for each coupling, direction of a fermion, and harmonic."""
        harmonics = self.harmonics - self.harmonics.min(initial=0)
        return np.asarray(
            (3 * self.couplings + self.fermions) * (harmonics.max(initial=0) + 1) + harmonics
        )

    def escape_rates(self, size: int) -> Array:
        return np.bincount(self.columns, self.rates, size)


def of_jump(elements: Elements, position: int) -> Transitions:
    """Return those of a collapse operator, which has one rate at all frequencies."""
    zeros, whole = np.zeros(len(elements.rows)), np.zeros(len(elements.rows), np.int64)
    return Transitions(*elements, whole + position, whole, zeros, zeros, zeros + 1, zeros)


def spectrum_of(bath: Bath, fermions: Array, frequencies: Array) -> Array:
    """Return a bath's spectrum for transitions of either direction."""
    values = np.zeros(len(frequencies))
    for spectrum, chosen in zip(bath.spectra, (fermions <= 0, fermions > 0), strict=False):
        if chosen.any():
            values[chosen] = spectrum(frequencies[chosen])
    return values


def _checked(found: Transitions, name: str) -> Transitions:
    """Refuse a spectrum that is not finite, or that is negative, where a transition needs it."""
    sizes, undefined = abs(found.amplitudes), ~np.isfinite(found.spectra)
    if (needed := undefined & (sizes > _STRAY * sizes.max(initial=0.0))).any():
        frequency, value = found.frequencies[needed][0], found.spectra[needed][0]
        remedy = (
            "Guard it against overflow, as `numpy.expm1` and `scipy.special.expit` do."
            if frequency
            else "There it gives the dephasing, so let it return its limit. A sub-Ohmic bath has "
            "none: give the dephasing in `c_ops`, and let the spectrum be 0 at ω = 0."
        )
        raise ModelError(
            f"The spectrum of `{name}` must be finite, got {value} at ω = {frequency:g}. {remedy}"
        )
    found = found.only(~undefined) if undefined.any() else found
    least, largest = found.spectra.min(initial=0.0), abs(found.spectra).max(initial=0.0)
    if least < -_HARDLY_NEGATIVE * largest:
        problem = (
            f"The spectrum of `{name}` must not be negative, got {least:.3g} at ω = "
            f"{found.frequencies[found.spectra.argmin()]:g}. It is the rate at which the system "
            "loses the energy ω, which may have either sign. Pass an environment as it was before "
            "it was approximated, and multiply a function for T = 0 by `(w > 0)`."
        )
        if least < -_NEGATIVE * largest:
            raise ModelError(problem)
        warn(problem, ModelWarning)
    return found


def at_frequencies(
    found: Transitions, bath: Bath, frequencies: Array, errors: Array
) -> Transitions:
    """Return the transitions of one coupling with the bath's spectrum at these frequencies."""
    fermions, moving = found.fermions, frequencies != 0
    mu = bath.mu if bath.mu and np.isfinite(bath.mu) else 0.0
    # At zero a spectrum may well have a step, but then the levels are degenerate by intent.
    steps = _EXAGGERATION * (errors * moving + 2 * EPS * abs(frequencies + fermions * mu))
    both = spectrum_of(bath, np.tile(fermions, 2), np.append(frequencies, frequencies + steps))
    spectra, shifted = both.reshape(2, -1)
    with np.errstate(invalid="ignore"):
        changes = np.nan_to_num(abs(shifted - spectra), posinf=0.0)
    # A step below the last digit of the frequency is lost, as is its effect.
    return found._replace(
        frequencies=frequencies,
        frequency_errors=errors,
        spectra=spectra,
        spectrum_errors=changes / _EXAGGERATION + _RATE_ROUNDINGS * EPS * abs(spectra),
    )


def bohr_frequencies(basis: Basis, found: Transitions) -> tuple[Array, Array]:
    """Return the frequencies and their errors; zero between degenerate levels."""
    frequencies, errors = basis.frequencies(found.rows, found.columns, found.harmonics)
    sizes = abs(basis.energies[0])
    is_zero = abs(frequencies) <= 4 * (errors + EPS * (sizes[found.rows] + sizes[found.columns]))
    return np.where(is_zero, 0.0, frequencies), errors + is_zero * abs(frequencies)


def of_coupling(basis: Basis, elements: Elements, bath: Bath, position: int) -> Transitions:
    found = of_jump(elements.hermitian() if len(bath.spectra) == 1 else elements, position)
    if len(bath.spectra) == 2:
        leaving = found._replace(fermions=found.fermions - 1)
        entering = of_jump(elements.adjoint(), position)._replace(fermions=found.fermions + 1)
        found = Transitions.joined([leaving, entering])
    found = at_frequencies(found, bath, *bohr_frequencies(basis, found))
    return _checked(found, f"a_ops[{position}]")
