"""Finds the short pulses in time-dependent operators, so that no integrator steps over them."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import qutip

from .._typing import Array

# Evenly spaced samples of a coefficient, and of a function that returns a whole operator.
_SAMPLES, _OPERATOR_SAMPLES = 20_000, 2000
# No step is longer than this share of the whole time, so wider features need no finding.
_WIDEST = 0.05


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


def grid_of(coefficient: Any) -> Array:
    """Return the times of an interpolated coefficient, which only its pickled form shows."""
    if type(coefficient).__name__ != "InterCoefficient":
        return np.empty(0)
    return np.asarray(coefficient.__reduce__()[1][0], float)


def last_defined(operators: Sequence[qutip.QobjEvo]) -> float:
    """Return the time beyond which some interpolated coefficient is merely held constant."""
    grids = [grid_of(coefficient) for _, coefficient in _terms(operators)]
    return min((float(grid[-1]) for grid in grids if len(grid)), default=np.inf)


def _signals(operators: Sequence[qutip.QobjEvo], times: Array) -> Iterator[tuple[Array, Array]]:
    for operator, coefficient in _terms(operators):
        grid = grid_of(coefficient)
        marks = np.union1d(times, grid[(grid > times[0]) & (grid < times[-1])])
        count = _OPERATOR_SAMPLES if coefficient is None else _SAMPLES
        extra = np.linspace(times[0], times[-1], count), (marks[1:] + marks[:-1]) / 2
        samples = np.unique(np.concatenate([marks, *extra]))
        samples = samples[np.diff(samples, prepend=-np.inf) > 1e-12 * np.ptp(times)]
        if coefficient is None:
            left, right = np.random.default_rng(0).standard_normal((2, operator.shape[0]))
            probe = qutip.data.Dense(right[:, None])
            values = np.array([left @ operator.matmul_data(t, probe).to_array() for t in samples])
        else:
            values = np.array([coefficient(t) for t in samples.tolist()])
        yield samples, values.ravel()


def find_pulses(operators: Sequence[qutip.QobjEvo], times: Array) -> Array:
    """Return the start and the end, at half height, of each peak and dip of a coefficient."""
    from scipy.signal import find_peaks

    found = [np.empty((0, 2))]
    for samples, values in _signals(operators, times) if times[-1] > times[0] else ():
        height = float(np.abs(values - values[0]).max())
        if not 1e-13 * np.abs(values).max() < height < np.inf:
            continue
        for signal in (values.real, -values.real, values.imag, -values.imag):
            rises = np.flatnonzero(np.diff(signal, prepend=np.nan, append=np.nan) != 0)
            # Both ends of each plateau are enough, and spare SciPy a peak wider than its window.
            kept = np.unique(np.clip(np.concatenate([rises - 1, rises]), 0, len(signal) - 1))
            window = int(4 * _WIDEST * len(samples)) + 5
            _, shapes = find_peaks(signal[kept], prominence=1e-5 * height, width=0, wlen=window)
            ends = np.column_stack([shapes["left_ips"], shapes["right_ips"]])
            found.append(np.interp(ends, np.arange(len(kept)), samples[kept]))
    return np.concatenate(found)


def segments(pulses: Array, start: float, end: float) -> list[Segment]:
    """Split a time span so that the steps are short around each pulse, and only there."""
    widest, widths = _WIDEST * (end - start), pulses[:, 1] - pulses[:, 0]
    # A second, wider zone takes in the tails, which a long step would also miss.
    pulses, widths = np.tile(pulses, (2, 1)), np.concatenate([widths, 4 * widths])
    zones = np.clip(pulses + widths[:, None] * [-1, 1], start, end)
    edges = np.unique(np.concatenate([[start, end], zones.ravel()]))
    steps = np.full(len(edges) - 1, widest)
    # Rounding the steps down to a few sizes keeps the integrator from restarting often.
    limits = widest * 4.0 ** np.floor(np.log2(widths / 2 / widest) / 2)
    for (first, last), limit in zip(edges.searchsorted(zones), limits, strict=True):
        steps[first:last] = np.minimum(steps[first:last], limit)
    changes = np.flatnonzero(np.diff(steps, append=np.inf))
    return [Segment(float(edges[k + 1]), float(steps[k])) for k in changes]
