"""Recovers a bath's temperature and chemical potential, which a `HEOMSolver` does not keep."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from qutip_fcs._support.arrays import Array

from .spectra import Spectra, matsubara, pade

# An expansion's exponents obey its formulas to this, whoever coded them.
_MATCH = 1e-6
# Rounding would spoil the temperature that a smaller occupation than this gives, so it is zero.
_ZERO_OCCUPATION = 1e-9
# A fit works with ln T and μ, in units of the range of energies. Its cost has many local minima, so
# it starts from the best point of a grid: these ln T, and every so many of the energies as μ.
_STARTING_LOG_T, _MU_STRIDE = np.arange(-9.0, 9.0), 10
# The first simplex has about half the grid's spacing in each.
_FIRST_STEPS = 0.5, 0.02
# Beyond these bounds on ln T, the occupation is a step or is flat at all the sampled energies.
_LOG_T_BOUNDS = -12, 30
# The fit goes on to about rounding, as a small bias is the difference of two fits.
_FIT_TOLERANCES = {"xatol": 1e-9, "fatol": 1e-13}


class Equilibrium(NamedTuple):
    T: float
    mu: float
    #: Whether they follow from the formulas of an expansion, and not from a fit.
    exact: bool


def of_expansion(spectra: Spectra) -> Equilibrium | None:
    """Return T and μ if the exponents are a Matsubara or Padé expansion, of any density."""
    thermal = spectra.is_thermal_pole
    if thermal.all() or (spectra.rates.real <= 0).any():
        return None
    if not thermal.any():
        return _of_residues(spectra)
    order = np.argsort(spectra.rates[thermal].real)
    rates, first = spectra.rates[thermal][order], spectra.absorption[thermal][order[0]]
    mu = float(rates[0].imag) if spectra.fermionic else 0.0
    for series in (matsubara, pade):
        T = float(rates[0].real / series(spectra.fermionic, 1.0, 0.0, len(rates)).poles[0])
        with np.errstate(all="ignore"):
            made = spectra.filled(series(spectra.fermionic, T, mu, len(rates)))
        expected = np.append(made.rates[-len(rates) :], made.absorption[-len(rates)])
        if np.allclose(expected, np.append(rates, first), rtol=_MATCH, atol=0):
            return Equilibrium(T, mu, exact=True)
    return None


def _of_residues(spectra: Spectra) -> Equilibrium | None:
    """With no thermal pole, use detailed balance at the poles of the density."""
    energies, out, back = -1j * spectra.rates, spectra.emission, spectra.absorption
    k = abs(spectra.density).argmax()
    if not spectra.fermionic:
        # Damped modes at T = 0: each pole only takes up energy, with a real amplitude.
        stray = abs(np.where(energies.real > 0, back, out)) + abs(spectra.density.imag)
        if (stray <= _ZERO_OCCUPATION * abs(spectra.density)).all():
            return Equilibrium(0.0, 0.0, exact=True)
    with np.errstate(all="ignore"):
        logarithm, energy = np.log(out[k] / back[k]), energies[k]
        if spectra.fermionic or not energy.real:
            beta = (-logarithm.imag % (2 * np.pi)) / -energy.imag
        else:
            beta = logarithm.real / energy.real
        mu = energy.real - logarithm.real / beta if spectra.fermionic else 0.0
        mismatch = abs(out - back * np.exp(beta * (energies - mu)))
    if beta > 0 and (mismatch <= _MATCH * abs(out)).all():
        return Equilibrium(float(1 / beta), float(mu), exact=True)
    return None


def colder_alias(spectra: Spectra, equilibrium: Equilibrium) -> float | None:
    """Return the next lower temperature that gives the same exponents, if there is one.

    With no thermal pole, a Drude or Lorentzian bath keeps only the phase exp(i width / T).
    """
    if spectra.is_thermal_pole.any() or not equilibrium.T:
        return None
    step = 2 * np.pi / spectra.rates.real.min()
    # Leads at another temperature have another μ, which makes up for the real part.
    centre = spectra.rates[0].imag if spectra.fermionic else 0.0
    turns = (spectra.rates - 1j * centre) * step / (2 * np.pi)
    if (abs(turns - np.rint(turns.real)) > _MATCH).any():
        return None
    return float(1 / (1 / equilibrium.T + step))


def is_uniform(spectra: Spectra) -> bool:
    """Tell whether all energies are equally filled, as at infinite temperature or bias."""
    if not spectra.fermionic:
        return bool(spectra.is_thermal_pole.all())
    total = spectra.density
    filling = np.vdot(total, spectra.absorption).real / (np.vdot(total, total).real or 1.0)
    return bool((abs(spectra.absorption - filling * total) <= _MATCH * abs(total)).all())


def misfit(spectra: Spectra, T: float, mu: float, energies: Array) -> Array:
    """Return how far the absorption is from its thermal share of both spectra."""
    back, out = (spectra.at(part, energies).real for part in (spectra.absorption, spectra.emission))
    return np.asarray(abs(back - (back + out) * expit((mu - energies) / T)))


def fitted(spectra: Spectra, energies: Array) -> Equilibrium:
    """Return the T and μ that best give detailed balance, over an even grid of energies."""
    from scipy.optimize import minimize

    back = spectra.at(spectra.absorption, energies).real
    both = back + spectra.at(spectra.emission, energies).real
    span, size = np.ptp(energies), abs(both).sum()

    def cost(x: Array) -> float:
        # Absolute values, so that a stretch where the exponents are poor has little say.
        mu = x[1] * span if spectra.fermionic else 0.0
        return float(abs(back - both * expit((mu - energies) / span / np.exp(x[0]))).sum() / size)

    centres = [[mu / span] for mu in energies[::_MU_STRIDE]] if spectra.fermionic else [[]]
    starts = (np.array([t, *centre]) for t in _STARTING_LOG_T for centre in centres)
    start = min(starts, key=cost)
    steps = np.diag(_FIRST_STEPS[: len(start)])
    best = minimize(
        cost,
        start,
        method="Nelder-Mead",
        bounds=[_LOG_T_BOUNDS, (None, None)][: len(start)],
        options={"initial_simplex": [start, *(start + steps)], **_FIT_TOLERANCES},
    ).x
    mu = best[1] * span if spectra.fermionic else 0.0
    return Equilibrium(float(span * np.exp(best[0])), float(mu), exact=False)
