"""The pulses and switches by which a checkpoint knows a drive. The search is part of its format."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import qutip

from qutip_fcs._inputs.coefficients.interpolation import grid_of
from qutip_fcs._support.arrays import Array

#: Evenly spaced samples of a coefficient, and of a function that returns a whole operator.
SAMPLES, OPERATOR_SAMPLES = 20_000, 2000
# A feature that is wider than this share of the span shows in the even samples.
_WIDEST = 0.05
# Near t = 0, times are the same within this share of the span.
_FINEST_TIME = 1e-20
# Samples closer than this share of the span are merged: their difference would be rounding.
_CLOSEST = 1e-12
# A peak below this share of a coefficient's range is a ripple of its interpolation.
_LOWEST_PEAK = 1e-5
# A change below this share of that range is rounding, and so is a range below the second share of
# the coefficient itself.
_LOWEST_STEP, _FLAT = 1e-12, 1e-13

Signal = Callable[[float], complex]


class Features(NamedTuple):
    #: The start and the end, at half height, of each peak and dip of a coefficient.
    pulses: Array
    #: The times at which a coefficient is discontinuous.
    switches: Array


def _terms(operators: Sequence[qutip.QobjEvo]) -> Iterator[tuple[qutip.QobjEvo, Any]]:
    """Yield each time-dependent term's coefficient, or None if the term is not of that form."""
    for operator in operators:
        varying = [term for term in operator.to_list() if isinstance(term, list)]
        yield from ((operator, term[1]) for term in varying if isinstance(term[0], qutip.Qobj))
        if not all(isinstance(term[0], qutip.Qobj) for term in varying):
            yield operator, None


def _resolution(time: float, span: float) -> float:
    """Return the distance within which two times are the same, but for rounding."""
    return max(4 * math.ulp(time), _FINEST_TIME * span)


def projection(operator: qutip.QobjEvo) -> Signal:
    """Return a fixed random combination of the entries, as a function of time."""
    left, right = np.random.default_rng(0).standard_normal((2, operator.shape[0]))
    probe = qutip.data.Dense(right[:, None])
    return lambda t: complex(left @ operator.matmul_data(t, probe).to_array()[:, 0])


def _signals(operators: Sequence[qutip.QobjEvo], times: Array) -> Iterator[tuple[Signal, Array]]:
    """Yield each function of time, and where to sample it."""
    for operator, coefficient in _terms(operators):
        grid = grid_of(coefficient)
        marks = np.union1d(times, grid[(grid > times[0]) & (grid < times[-1])])
        count = OPERATOR_SAMPLES if coefficient is None else SAMPLES
        extra = np.linspace(times[0], times[-1], count), (marks[1:] + marks[:-1]) / 2
        samples = np.unique(np.concatenate([marks, *extra]))
        samples = samples[np.diff(samples, prepend=-np.inf) > _CLOSEST * np.ptp(times)]
        yield projection(operator) if coefficient is None else coefficient, samples


def _peaks(samples: Array, values: Array, height: float) -> Iterator[Array]:
    from scipy.signal import find_peaks

    for signal in (values.real, -values.real, values.imag, -values.imag):
        rises = np.flatnonzero(np.diff(signal, prepend=np.nan, append=np.nan) != 0)
        # Both ends of each plateau are enough, and spare SciPy a peak wider than its window.
        kept = np.unique(np.clip(np.concatenate([rises - 1, rises]), 0, len(signal) - 1))
        window = int(4 * _WIDEST * len(samples)) + 5
        _, shapes = find_peaks(signal[kept], prominence=_LOWEST_PEAK * height, width=0, wlen=window)
        ends = np.column_stack([shapes["left_ips"], shapes["right_ips"]])
        yield np.interp(ends, np.arange(len(kept)), samples[kept])


def _switches(signal: Signal, samples: Array, values: Array, height: float) -> Iterator[float]:
    """Bisect each change that is far steeper than one beside it; a smooth one fades away."""
    changes, span = abs(np.diff(values)), float(np.ptp(samples))
    slopes = np.pad(changes / np.diff(samples), 1, constant_values=np.inf)
    steep = slopes[1:-1] > 4 * np.minimum(slopes[:-2], slopes[2:])
    for k in np.flatnonzero(steep & (changes > _LOWEST_STEP * height)):
        (early, late), (before, after) = samples[k : k + 2].tolist(), values[k : k + 2].tolist()
        while abs(after - before) > 0.25 * changes[k]:
            middle = (early + late) / 2
            if late - early <= _resolution(late, span) / 4:
                yield late
                break
            value = signal(middle)
            if abs(value - before) > abs(after - value):
                late, after = middle, value
            else:
                early, before = middle, value


def find_features(operators: Sequence[qutip.QobjEvo], times: Array) -> Features:
    pulses, switches = [np.empty((0, 2))], list[float]()
    for signal, samples in _signals(operators, times) if times[-1] > times[0] else ():
        values = np.array([signal(t) for t in samples.tolist()])
        height = float(np.abs(values - values[0]).max())
        if _FLAT * np.abs(values).max() < height < np.inf:
            pulses += _peaks(samples, values, height)
            switches += _switches(signal, samples, values, height)
    return Features(np.concatenate(pulses), np.unique(switches))
