"""Chooses the reference baths: with the user's densities, and much closer to thermal ones."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .fidelity import Fidelity
from .spectra import Occupation, geometric, pade
from .temperature import Equilibrium
from .wide_band import WIDEST, Band, equivalent_terms, multipoint_pade

# The reference's last pole lies this many times further out, as errors in the tails fall as 1/pole.
_FURTHER = 2.5
# The reference is this many times closer to a thermal bath, unless that is below the floor.
_CLOSER, _FLOOR = 100, 1e-12
# Beyond this many poles, a geometric series of them covers a wide range better than Padé's.
_MOST_PADE = 12
# A geometric series starts this far below the system's energies. Neither a frequency nor a fit's
# fastest exponent takes it further above them.
_RANGE = 300


def reference_exponents(baths: Sequence[Fidelity], frequency: float) -> list[list[Any]]:
    """Return the exponents of each bath's reference: its own, if it has no temperature.

    A spectrum needs them to be good up to its highest `frequency` from the system's energies.
    """
    functions = _across_wide_bands(baths, frequency)
    for bath in baths:
        if bath not in functions and bath.equilibrium is not None:
            functions[bath] = _better_occupation(bath, bath.equilibrium, frequency)
    return [b.exponents(functions[b]) if b in functions else b.bath.exponents for b in baths]


def spanning_exponents(baths: Sequence[Fidelity], frequency: float, terms: int) -> list[list[Any]]:
    """Return exponents that are thermal across each band, for the baths in which they are fewer.

    They are much better than `terms` Padé terms at every energy.
    """
    functions: dict[Fidelity, Occupation] = {}
    for bands in _bands_by_kind(baths):
        functions |= _spanning(bands, frequency, terms)
    fewer = {b: f for b, f in functions.items() if len(f.poles) < len(b.bath.thermal_poles)}
    return [b.exponents(fewer[b]) if b in fewer else b.bath.exponents for b in baths]


def _probed(top: float, frequency: float) -> float:
    return min(top + frequency, _RANGE * top)


def _bands_by_kind(baths: Sequence[Fidelity]) -> list[dict[Fidelity, Band]]:
    kinds = (
        {f: b for f in baths if (b := f.bath.band) and b.spectra.fermionic == fermionic}
        for fermionic in (False, True)
    )
    return [bands for bands in kinds if bands]


def _across_wide_bands(baths: Sequence[Fidelity], frequency: float) -> dict[Fidelity, Occupation]:
    """Return the occupations of all expansions of a kind, if one of them has a wide band."""
    functions: dict[Fidelity, Occupation] = {}
    for bands in _bands_by_kind(baths):
        if any(f.bath.is_wide for f in bands):
            last_pole = max(b.last_pole / b.T for b in bands.values())
            terms = equivalent_terms(next(iter(bands.values())).spectra.fermionic, last_pole)
            functions |= _spanning(bands, frequency, terms)
    return functions


def _spanning(
    bands: dict[Fidelity, Band], frequency: float, terms: int
) -> dict[Fidelity, Occupation]:
    """Return occupations that reach beyond these bands of one kind, and beyond their last poles.

    They share one function of (ω - μ) / T. So they err alike, and a small bias survives.
    """
    reach = _FURTHER * max(
        max(band.edge, band.last_pole, _probed(f.furthest_from(band.mu), frequency)) / band.T
        for f, band in bands.items()
    )
    if reach > WIDEST:
        return {}
    fermionic = next(iter(bands.values())).spectra.fermionic
    # A power of 2 lets the points of a sweep share the function.
    unit = multipoint_pade(fermionic, terms, 2.0 ** np.ceil(np.log2(reach)))
    return {
        f: Occupation(fermionic, T, mu, T * unit.poles, T * unit.residues)
        for f, (_, T, mu, *_) in bands.items()
    }


def _better_occupation(bath: Fidelity, equilibrium: Equilibrium, frequency: float) -> Occupation:
    (T, mu, _), s = equilibrium, bath.bath.spectra
    goal, top = max(bath.imbalance / _CLOSER, _FLOOR), bath.furthest_from(mu)
    if band := bath.bath.band:
        last = _FURTHER * max(band.last_pole, band.edge)
        most = 2 * len(bath.bath.thermal_poles) + _MOST_PADE
    else:
        # A fit is good across the density, so its reference must be too.
        top = max(top, float(s.rates.real.min()))
        limit = max(_RANGE * top, _FURTHER**2 * abs(s.peak - 1j * mu))
        last, most = _FURTHER**2 * min(float(abs(s.rates - 1j * mu).max()), limit), _MOST_PADE
    if frequency:
        last = max(last, _FURTHER * _probed(top, frequency))
    for count in range(2, most + 1 if T else 0):
        function = pade(s.fermionic, T, mu, count)
        if function.poles[-1] >= last and bath.imbalance_with(function) <= goal:
            return function
    return geometric(s.fermionic, T, mu, top / _RANGE, max(last, _FURTHER**2 * top))
