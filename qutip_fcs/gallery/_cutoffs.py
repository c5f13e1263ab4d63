"""The paper's rule for the Fock cutoff of the driven Jaynes-Cummings model."""

import numpy as np
from scipy.optimize import brentq

from . import _require as require

_TIERS = (150, 175, 200, 225, 250, 275, 300, 350, 400, 450, 500)


def _bright_occupation(drive: float, detuning: float, g: float) -> float:
    """Return the largest semiclassical photon number, for κ = 1."""
    amplitude = drive * g / 2
    if detuning == 0 or amplitude == 0:
        return max(4 * amplitude**2 - g**2, 0.0)

    def excess(n: np.ndarray, branch: int) -> np.ndarray:
        pull = branch * g**2 / np.sqrt(detuning**2 + 4 * g**2 * n)
        return np.asarray(n * (0.25 + (detuning - pull) ** 2) - amplitude**2)

    # No solution lies above the occupation of an empty cavity driven on resonance.
    grid = np.linspace(0, 4.001 * amplitude**2, 4001)
    roots = []
    for branch in (1, -1):
        last = np.flatnonzero(excess(grid, branch) < 0)[-1]
        roots.append(brentq(excess, grid[last], grid[last + 1], args=(branch,)))
    return float(max(roots))


def jaynes_cummings_cutoff(
    drive: float = 0.88, detuning: float = 0.7, g: float = 14.0, kappa: float = 1.0
) -> int:
    r"""The Fock cutoff that the paper chooses for `jaynes_cummings`.

    From the semiclassical photon number :math:`n` of the bright state (Carmichael, 2015), it is
    the first of 150, 175, ..., 300, 350, ..., 500 that reaches both :math:`2 n` and
    :math:`n + p \sqrt{n} + 25`, with :math:`p` = 14 on resonance and 6 off it. It stops at 500,
    which suits the paper's :math:`g / \kappa` = 14: check any other case with `truncation`.

    Parameters
    ----------
    drive, detuning, g, kappa : float
        As in `jaynes_cummings`.

    Returns
    -------
    int

    Examples
    --------
    >>> from qutip import fcs
    >>> fcs.gallery.jaynes_cummings_cutoff(drive=0.63, detuning=0.7)
    175
    """
    require.real(drive=drive, detuning=detuning, g=g)
    require.positive(kappa=kappa)
    n = _bright_occupation(drive, detuning / kappa, g / kappa)
    needed = max(2 * n, n + (6 if detuning else 14) * n**0.5 + 25)
    return next((tier for tier in _TIERS if tier >= needed), _TIERS[-1])
