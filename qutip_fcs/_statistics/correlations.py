"""The two-time correlation function of a current, and g2."""

from collections.abc import Sequence

import numpy as np

from .._errors import AccuracyWarning, ModelError, warn
from .._linalg.drazin import Drazin
from .._linalg.exponential import evolve
from .._linalg.operator import Generator, Jump, norm
from .._typing import EPS, Array
from .counters import Counter, Signal
from .cumulants import cumulants, refuse_homodyne


def fluctuation(drazin: Drazin, signal: Jump) -> Array:
    """Return the state just after a detection, less its stationary part."""
    return drazin.decaying_part(signal.apply(drazin.state()))


def decay_curve(
    drazin: Drazin, generator: Generator, signal: Jump, x: Array, times: Array, size: float
) -> Array:
    """Return tr[signal exp(generator t) x], to `rtol` of the typical `size` of the curve."""
    if not (x.any() and len(times) and signal.readout.any()):
        return np.zeros(len(times))
    distinct, places = np.unique(times, return_inverse=True)
    rtol, head = drazin.settings.rtol, signal.readout[signal.readout > 0]
    leverage = norm(x) * float(np.median(head)) / size
    # Over a long time, the rounding of the fast rates adds up in the slow modes.
    drift = min(float(generator.magnitudes.max()) * distinct[-1], drazin.conditioning.number)
    if (limit := EPS * max(leverage, drift)) > rtol:
        warn(
            f"The curve has a relative error of up to {limit:.1e}, above `rtol` = {rtol:g}: "
            "rounding limits it, as the model's rates or populations are far apart.",
            AccuracyWarning,
        )
    step_error = min(max(0.003 * rtol / leverage, 1e-14), 0.003 * rtol)

    def read(state: Array) -> float:
        return generator.trace(signal.apply(state))

    return evolve(generator, drazin.settings, x, distinct, read, max(step_error, 1e-14))[places]


def correlation(drazin: Drazin, counters: Sequence[Counter], taulist: Array) -> Array:
    """Return <δI(τ) δI(0)> without its δ term."""
    # Computing the noise refines the steady state as far as this current needs.
    cumulants(drazin, counters, 2, "ordinary")
    signal = Signal(drazin.generator, counters)
    x = fluctuation(drazin, signal)
    size = float(signal.readout @ abs(drazin.state())) ** 2 + float(signal.readout @ abs(x))
    if size <= 1e-56 * signal.readout.max() ** 2:
        return np.zeros(len(taulist))
    return decay_curve(drazin, drazin.generator, signal, x, abs(taulist), size)


def resolved_mean(drazin: Drazin, counters: Sequence[Counter], name: str, what: str) -> float:
    """Return the mean of a current of jumps, refusing one that cannot be told from zero."""
    refuse_homodyne(counters, what)
    (mean,), (error,), _ = cumulants(drazin, counters, 1, "ordinary")
    if abs(mean) <= error:
        raise ModelError(
            f"`{name}` must have a non-zero mean for {what}, got zero: a dark state, or opposite "
            "jumps that cancel. Count jumps that occur, in one direction."
        )
    return float(mean)


def g2(drazin: Drazin, counters: Sequence[Counter], taulist: Array) -> Array:
    mean = resolved_mean(drazin, counters, "current", "g2")
    return np.asarray(1 + correlation(drazin, counters, taulist) / mean**2)
