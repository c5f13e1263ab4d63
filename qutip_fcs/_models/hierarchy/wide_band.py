"""Baths whose band is wider than their expansion of the Bose or Fermi function.

Beyond its last pole, an expansion of the Fermi function returns to 1/2, and one of the Bose
function to -1/2. Padé's last pole grows only as the square of the number of terms, so a few more
terms do not show what the rest of the band costs.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.linalg as la
from scipy.special import expit

from qutip_fcs._support.arrays import Array

from .spectra import Occupation, Spectra, occupation, pade

#: The widest range, in units of T, that `multipoint_pade` covers within about a second.
WIDEST = 1e9
# The approximant is this many times closer than Padé's, down to a floor that rounding allows.
_CLOSER, _FLOOR = 100, 1e-11
# The floor takes fewer poles than this over the widest range.
_MOST_POLES = 80
# Errors are smooth in the logarithm of the energy, and are sampled this often for each factor of e.
_SAMPLES = 8
# Integrals run this many times beyond the band and the last pole, and as far below the nearer one.
_MARGIN = 1e3


def log_grid(lowest: float, highest: float) -> Array:
    return np.geomspace(lowest, highest, 2 + int(_SAMPLES * np.log(highest / lowest)))


def equivalent_terms(fermionic: bool, last_pole: float) -> int:
    """Return the number of Padé terms whose last pole, in units of T, is nearest to this one."""
    # With n terms it is about 4 n (2 n + odd) / π.
    odd = 1 if fermionic else 3
    return max(round(((odd**2 + 2 * np.pi * last_pole) ** 0.5 - odd) / 4), 1)


@lru_cache(maxsize=8)
def multipoint_pade(fermionic: bool, count: int, reach: float) -> Occupation:
    """Return the function at T = 1, far better than `count` Padé terms at all energies to `reach`.

    The continued fraction of `pade` is a resolvent of CᵀC, for a bidiagonal C. Projected on a
    rational Krylov space, it keeps its value and slope at the chosen energies, and its residues
    stay positive. Each new energy is that of the worst error, so the poles grow as ln(reach).
    """
    x = log_grid(1.0, reach)
    exact = occupation(fermionic, 1.0, 0.0, x)
    tolerance = np.maximum(abs(pade(fermionic, 1.0, 0.0, count)(x) - exact) / _CLOSER, _FLOOR)
    # With n rows the fraction is off by exp(-8 n² / x), which is then below rounding.
    rows = int((5 * reach) ** 0.5) + _MOST_POLES
    odd = 2.0 * np.arange(2 * rows + 1) + (1 if fermionic else 3)
    diagonal, upper = ((odd[:-1] * odd[1:]) ** -0.5).reshape(rows, 2).T
    upper = np.append(0.0, upper[:-1])
    square = np.array([upper * np.roll(diagonal, 1), diagonal**2 + upper**2])
    basis = np.eye(rows, 1)
    while True:
        image = diagonal[:, None] * basis + np.roll(upper[:, None] * basis, -1, axis=0)
        _, values, vectors = la.svd(np.linalg.qr(image, "r"))
        poles = 2 / values
        found = Occupation(fermionic, 1.0, 0.0, poles, (poles * vectors[:, 0]) ** 2 / 8 / odd[0])
        excess = abs(found(x) - exact) / tolerance
        if excess.max() <= 1 or len(poles) == _MOST_POLES:
            return found
        shifted = square + np.array([[0.0], [4 / x[excess.argmax()] ** 2]])
        new = la.solveh_banded(shifted, basis[:, -1])
        for _ in range(2):
            new -= basis @ (new @ basis)
        basis = np.column_stack([basis, new / la.norm(new)])


class Band(NamedTuple):
    """A Matsubara or Padé expansion. Its `edge` and `last_pole` are distances from μ."""

    spectra: Spectra
    T: float
    mu: float
    edge: float
    last_pole: float

    @property
    def is_lorentzian(self) -> bool:
        """Tell a Lorentzian or Drude bath. QuTiP has Padé terms only for those."""
        return int((~self.spectra.is_thermal_pole).sum()) == 1

    def terms_needed(self, share: float, edge: float, *, energy_noise: bool) -> int:
        """Return how many Padé terms cut the error from the tails to this share of what it is.

        A band beyond `edge` is narrowed to it, and keeps its density near μ. The noise of
        energy weighs the tails by the density squared. Nothing else falls more slowly than the
        shift of the levels, which weighs them by the density over the energy.
        """
        s, narrowed = self.spectra, min(edge, self.edge)
        if not s.fermionic:
            # QuTiP gives a Drude bath's own exponent the exact cot y. Padé's must match it, which
            # takes y / 2 terms and a few more, and puts the last pole far beyond the band.
            y = narrowed / (2 * self.T)
            return int(y / 2 + 2 * y ** (1 / 3)) + 1
        x = log_grid(min(self.last_pole, narrowed) / _MARGIN, self.edge * _MARGIN**2)

        def tail(last_pole: float, stretch: float) -> float:
            sides = (s.at(s.density, self.mu + sign * x * stretch).real for sign in (1, -1))
            density = sum(map(abs, sides))
            weights = density**2 * x if energy_noise else density
            # This is the error of Padé's function, in the limit of many terms.
            return float(weights @ expit(-np.pi * last_pole / x))

        goal = share * tail(self.last_pole, 1.0)
        poles = log_grid(self.last_pole, self.edge * _MARGIN)
        enough = next((p for p in poles if tail(p, self.edge / narrowed) <= goal), poles[-1])
        return equivalent_terms(s.fermionic, enough / self.T) + 1
