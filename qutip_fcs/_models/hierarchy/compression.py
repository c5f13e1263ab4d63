"""Fits a bath with a few thermal poles, so that a hierarchy like the user's can go deeper.

Padé's first poles will not do: they are right only within a few T of μ, wherever the system is.
"""

from itertools import combinations

import numpy as np

from qutip_fcs._support.arrays import Array

from .spectra import Occupation, Spectra

# The transitions are represented by this many energies, and the poles' range by this many points.
# These sizes were chosen by trial.
_CENTRES, _GRID = 12, 20
# The number of distances from each transition at which the bath is sampled.
_DISTANCES = 14
# An energy within this share of their range from μ is μ itself.
_NEAR = 1e-12


def sampled_energies(energies: Array, weights: Array, width: float, reach: float) -> Array:
    """Return energies around the transitions, at every scale from their `width` to `reach`."""
    order = np.argsort(energies)
    shares = (np.arange(_CENTRES) + 0.5) / _CENTRES * weights.sum()
    centres = energies[order][weights[order].cumsum().searchsorted(shares)]
    distances = np.geomspace(width, reach, _DISTANCES)
    return np.add.outer(centres, np.concatenate([distances, -distances])).ravel()


def compressed(
    spectra: Spectra, T: float, mu: float, delta: float, energies: Array, count: int
) -> Occupation:
    """Return the function with `count` poles that best gives the absorption at these energies."""
    # The Bose function has a pole at 0.
    energies = energies[abs(energies - mu) > _NEAR * np.ptp(energies)]
    x, density = energies - mu, spectra.at(spectra.density, energies).real
    rest = spectra.at(spectra.absorption, energies).real + 2 * delta
    rest = rest - density * Occupation(spectra.fermionic, T, mu, x[:0], x[:0])(energies)
    slope = -2 * spectra.sign * density * x

    def fit(poles: Array) -> tuple[float, Array, Array]:
        terms = slope[:, None] * poles / (x[:, None] ** 2 + poles**2)
        # Positive residues, as the true ones are, cannot cancel each other.
        weights = np.linalg.lstsq(terms, rest, rcond=None)[0].clip(0)
        used = weights > 0
        return float(np.linalg.norm(terms @ weights - rest)), poles[used], (weights * poles)[used]

    first = max(np.pi * T, abs(x).min())
    grid = np.geomspace(first, 4 * max(abs(x).max(), count * first), _GRID)
    ends = zip(grid, grid, strict=True) if count == 1 else combinations(grid, 2)
    fits = (fit(low * (high / low) ** np.linspace(0, 1, count)) for low, high in ends)
    return Occupation(spectra.fermionic, T, mu, *min(fits, key=lambda found: found[0])[1:])
