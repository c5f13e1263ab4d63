"""What the far tails of wide bands cost, by perturbation theory in the system's energies over ω.

This serves where a hierarchy is too large for its reference to be solved to the second tier.
"""

from collections.abc import Sequence
from itertools import permutations
from typing import NamedTuple

import numpy as np

from qutip_fcs._support.arrays import Array

from .fidelity import Fidelity, Levels
from .spectra import occupation
from .wide_band import log_grid

# The integrals run this many times beyond the widest band.
_BEYOND = 100


class Tails(NamedTuple):
    #: The error of the system's level spacings, in units of the lowest T.
    shift: float
    #: [n, a, b]: the error of the rate of cotunnelling from bath a to b, weighted by ωⁿ.
    moments: Array


def tails(baths: Sequence[Fidelity], levels: Levels, state: Array) -> Tails:
    bands = {k: band for k, f in enumerate(baths) if (band := f.bath.band)}
    top = max(f.top for f in baths)
    x = log_grid(top, top + _BEYOND * max(band.edge for band in bands.values()))
    energies, steps = np.append(x, -x), np.tile(x, 2) * np.log(x[1] / x[0]) / (2 * np.pi)
    # For each bath: [its own or the thermal one, absorption or emission, energy].
    spectra, shift = {}, np.zeros_like(state, complex)
    for k, (s, T, mu, *_) in bands.items():
        density, own = (s.at(part, energies).real for part in (s.density, s.absorption))
        both = own, density * occupation(s.fermionic, T, mu, energies)
        spectra[k] = np.array([[back, density - s.sign * back] for back in both])
        # The Lamb shift is the same for all states, unless Q is projected, as for an infinite U.
        Q, integral = baths[k].bath.Q.full(), steps @ ((both[0] - both[1]) / energies)
        shift += integral * (Q.conj().T @ Q + s.sign * Q @ Q.conj().T)
    H = (levels.states * levels.energies) @ levels.states.conj().T
    moments = np.zeros((3, len(baths), len(baths)))
    for a, b in permutations(bands, 2):
        if (sign := bands[a].spectra.sign) != bands[b].spectra.sign:
            continue
        A, B = baths[a].bath.Q.full().conj().T, baths[b].bath.Q.full()
        # The amplitude to take ω from one bath and give it to the other, to the order 1/ω².
        amplitudes = (X @ B + sign * B @ X for X in (A, H @ A - A @ H))
        first, second = (abs(np.vdot(K, K @ state)) for K in amplitudes)
        own, thermal = spectra[a][:, 0] * spectra[b][:, 1]
        rates = (own - thermal) * (first / energies**2 + second / energies**4) * steps
        moments[:, a, b] = [rates @ energies**n for n in range(3)]
    coldest = min(band.T for band in bands.values())
    return Tails(float(np.ptp(np.linalg.eigvalsh(shift))) / coldest, moments)
