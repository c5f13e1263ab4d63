"""Spectra: S_ij(ω) is the integral of exp(iωτ) <δI_i(τ) δI_j(0)> over all τ."""

from collections.abc import Sequence

import numpy as np

from .._errors import AccuracyWarning, ConvergenceError, warn
from .._linalg import resolvent
from .._linalg.drazin import Drazin
from .._typing import Array
from .correlations import fluctuation
from .counters import Counter, Signal
from .cumulants import covariance


def _white_noise(drazin: Drazin, counters: Sequence[Counter], count: int) -> Array:
    """Return the strength of the δ term: each detection's correlation with itself."""
    total, state = np.zeros((count, count)), drazin.state()
    for c in counters:
        rate = 1.0 if c.homodyne else c.efficiency * drazin.generator.trace(c.jump.apply(state))
        total += rate * np.outer(c.weights, c.weights)
    return total


def cross_spectrum(drazin: Drazin, counters: Sequence[Counter], count: int, wlist: Array) -> Array:
    """Return the complex array [i, j, ω]."""
    # This also refines the steady state as far as these currents need.
    at_zero = covariance(drazin, counters, count)
    result = np.repeat(at_zero[:, :, None].astype(complex), len(wlist), axis=2)
    frequencies, places = np.unique(abs(wlist[wlist != 0]), return_inverse=True)
    if not len(frequencies):
        return result
    white, rtol = _white_noise(drazin, counters, count)[:, :, None], drazin.settings.rtol

    def assembled(readings: Array) -> Array:
        return np.asarray(white + readings.conj() + readings.swapaxes(0, 1))

    def tolerance(readings: Array) -> Array:
        own = np.maximum(abs(assembled(readings)), 1e-3 * abs(white)).diagonal().T ** 0.5
        return np.asarray(np.maximum(0.5 * rtol * own[:, None] * own, 1e-300))

    signals = [Signal(drazin.generator, counters, k) for k in range(count)]
    sources = [fluctuation(drazin, signal) for signal in signals]
    # In a dark state the sources are rounding, and the spectrum is zero.
    loudest = max(
        (c.jump.readout.max() * max(map(abs, c.weights)) ** 2 for c in counters), default=0
    )
    if abs(white).max() <= 1e-28 * loudest:
        return result
    readings, shortfall = resolvent.readings(drazin, signals, sources, frequencies, tolerance)
    if not shortfall * rtol < 0.01:
        raise ConvergenceError(
            "The spectrum did not converge. Ask for a narrower band of frequencies at a time, or "
            'try method="direct".'
        )
    if shortfall > 1:
        warn(
            f"The spectrum has a relative error of up to {shortfall * rtol:.1e}, above `rtol` = "
            f"{rtol:g}: rounding limits it, as the model's time scales are far apart.",
            AccuracyWarning,
        )
    found = assembled(readings)[:, :, places]
    result[:, :, wlist != 0] = np.where(wlist[wlist != 0] > 0, found, found.conj())
    return result


def spectrum(drazin: Drazin, counters: Sequence[Counter], wlist: Array) -> Array:
    return cross_spectrum(drazin, counters, 1, wlist)[0, 0].real.copy()
