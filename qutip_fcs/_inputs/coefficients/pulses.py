"""Finds the pulses and sudden switches of a drive, so that no integrator steps over them."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import qutip

from qutip_fcs._support.arrays import Array

from .interpolation import grid_of

# Evenly spaced samples of a coefficient, and of a function that returns a whole operator.
_SAMPLES, _OPERATOR_SAMPLES = 20_000, 2000
# No step is longer than this share of the whole time, so wider features need no finding.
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

    def joined(self, other: "Features") -> "Features":
        pulses = np.concatenate([self.pulses, other.pulses])
        return Features(pulses, np.union1d(self.switches, other.switches))


class Segment(NamedTuple):
    end: float
    max_step: float


def _terms(operators: Sequence[qutip.QobjEvo]) -> Iterator[tuple[qutip.QobjEvo, Any]]:
    """Yield each time-dependent term's coefficient, or None if the term is not of that form."""
    for operator in operators:
        varying = [term for term in operator.to_list() if isinstance(term, list)]
        yield from ((operator, term[1]) for term in varying if isinstance(term[0], qutip.Qobj))
        if not all(isinstance(term[0], qutip.Qobj) for term in varying):
            yield operator, None


def last_defined(operators: Sequence[qutip.QobjEvo]) -> float:
    """Return the time beyond which some interpolated coefficient is merely held constant."""
    grids = [grid_of(coefficient) for _, coefficient in _terms(operators)]
    return min((float(grid[-1]) for grid in grids if len(grid)), default=np.inf)


def defined_between(operators: Sequence[qutip.QobjEvo], start: float, end: float) -> bool:
    """Tell whether the grid of every interpolated coefficient covers a span, but for rounding."""
    grids, slack = (grid_of(c) for _, c in _terms(operators)), resolution(end, end - start)
    return all(g[0] <= start + slack and g[-1] >= end - slack for g in grids if len(g))


def resolution(time: float, span: float) -> float:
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
        count = _OPERATOR_SAMPLES if coefficient is None else _SAMPLES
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
            if late - early <= resolution(late, span) / 4:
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


def segments(features: Features, start: float, end: float) -> list[Segment]:
    """Split a time span at each switch, and so that the steps are short around each pulse."""
    pulses, switches = features
    widest, widths = _WIDEST * (end - start), pulses[:, 1] - pulses[:, 0]
    # A second, wider zone takes in the tails, which a long step would also miss.
    pulses, widths = np.tile(pulses, (2, 1)), np.concatenate([widths, 4 * widths])
    zones = np.clip(pulses + widths[:, None] * [-1, 1], start, end)
    edges = np.unique(np.concatenate([[start, end], zones.ravel(), switches]))
    steps = np.full(len(edges) - 1, widest)
    # Rounding the steps down to a few sizes keeps the integrator from restarting often.
    limits = widest * 4.0 ** np.floor(np.log2(widths / 2 / widest) / 2)
    for (first, last), limit in zip(edges.searchsorted(zones), limits, strict=True):
        steps[first:last] = np.minimum(steps[first:last], limit)
    changes = np.flatnonzero((np.diff(steps, append=np.inf) != 0) | np.isin(edges[1:], switches))
    return [Segment(float(edges[k + 1]), float(steps[k])) for k in changes]
