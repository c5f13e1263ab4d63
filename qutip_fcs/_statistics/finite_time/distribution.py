"""The distribution of the count, by a Fourier transform over the counting field."""

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qutip_fcs._statistics.positivity import NOT_POSITIVE
from qutip_fcs._support import memory
from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import ConvergenceError, ModelError

from .dynamics import Dynamics, Progress, reporting
from .tightening import ABSOLUTE_SHARE, repeat_until_converged
from .transient import transient_cumulants

# The largest weight, in steps of the lattice.
_FINEST = 1000
# A weight is a multiple of a step if it is so to this relative error.
_ROUNDING = 1e-12
# Counts are returned as integers up to this step, beyond which every float would pass for one.
_LARGEST_INTEGER_STEP = 1e9
# The first window has this many standard deviations, plus this many of the largest jump.
_DEVIATIONS, _JUMPS = 15, 12
# It is doubled at most this often.
_WIDENINGS = 8
# For each count in it: the integrator's copies of a state's entry, and a float.
_BYTES_PER_ENTRY, _BYTES_PER_VALUE = 200.0, 8.0
# With more counting fields than this, the states that have decayed are dropped, at the following
# shares of the span.
_FEW_FIELDS = 20
_PRUNINGS = (1 / 256, 1 / 64, 1 / 16, 1 / 8, 1 / 4, 1 / 2)


class Probabilities(NamedTuple):
    counts: Array
    #: By time and count.
    values: Array
    #: The largest absolute error.
    error: float


def lattice(weights: Sequence[float]) -> tuple[float, list[int]]:
    """Return the largest step of which all weights are multiples, and those multiples."""
    largest = max(map(abs, weights), default=1.0)
    ratios = [Fraction(w / largest).limit_denominator(_FINEST) for w in weights]
    steps = math.lcm(*(ratio.denominator for ratio in ratios))
    exact = all(
        abs(r - w / largest) <= _ROUNDING * abs(r) for r, w in zip(ratios, weights, strict=True)
    )
    if not exact or steps > _FINEST:
        raise ModelError(
            f"`weights` must be multiples of one step (up to {_FINEST} of it) for a distribution, "
            f"got the incommensurate {list(weights)}. Count the channels one at a time, or use "
            "`transient_cumulants`."
        )
    return largest / steps, [int(ratio * steps) for ratio in ratios]


class _Transform:
    """Evolves the tilted state at `size` counting fields; so counts are known modulo `size`."""

    def __init__(
        self, dynamics: Dynamics, multiples: list[int], size: int, state: Array, times: Array
    ) -> None:
        self._dynamics, self._size, self._state, self._times = dynamics, size, state, times
        # The negative fields are the complex conjugates.
        fields = 2 * np.pi * np.arange(size // 2 + 1)[:, None] / size
        self._terms = [
            (d.action, d.efficiency * np.expm1(-1j * fields * multiple))
            for d, multiple in zip(dynamics.detections, multiples, strict=True)
        ]

    def _derivative(self, alive: Array, t: float, y: Array) -> Array:
        states = y.reshape(len(alive), -1)
        change = self._dynamics.generator(t, states)
        for action, factors in self._terms:
            change += factors[alive] * action(t, states)
        return np.asarray(change.ravel())

    def run(self, progress: Progress, tolerance: float, _previous: Array | None) -> Array:
        """Return the probabilities [time, count modulo the size]."""
        times, d, alive = self._times, self._dynamics.dimension, np.arange(self._size // 2 + 1)
        states, traces = (
            np.tile(self._state, (len(alive), 1)),
            np.zeros((len(times), len(alive)), complex),
        )
        # As the distribution widens, the states of all but the lowest fields decay.
        shares = _PRUNINGS if len(alive) > _FEW_FIELDS else ()
        ends = [
            times[0],
            *(times[0] + share * (times[-1] - times[0]) for share in shares),
            times[-1],
        ]
        for start, end in pairwise(ends):
            rows = np.flatnonzero((times >= start) & (times <= end))
            derivative = reporting(
                partial(self._derivative, alive), times, progress, "Distribution"
            )
            stops = np.array([start, *times[rows], end])
            path = self._dynamics.integrate(
                derivative,
                states.ravel(),
                stops,
                tolerance,
                ABSOLUTE_SHARE * tolerance,
                states=len(alive),
            )
            for row, y in zip([None, *rows, None], path, strict=True):
                states = y.reshape(len(alive), -1)
                if row is not None:
                    traces[row, alive] = states[:, self._dynamics.diagonal].sum(axis=1)
            living = np.linalg.norm(states, axis=1) * d**0.5 > 10 * tolerance
            alive, states = alive[living], states[living]
        progress("Distribution", 1.0)
        return np.fft.irfft(traces, self._size)


def _windows(mean: Array, size: int, multiples: list[int]) -> Array:
    """Return the counts [time, position] of a window that follows the mean."""
    first = np.rint(mean).astype(np.int64) - size // 2
    if min(multiples, default=0) >= 0:
        first = np.maximum(first, 0)
    elif max(multiples) <= 0:
        first = np.minimum(first, 1 - size)
    return np.asarray(first[:, None] + np.arange(size))


def _is_aliased(
    values: Array, counts: Array, moments: Array, multiples: list[int], rtol: float
) -> bool:
    """Look for probability at the open edges, and for any that has wrapped around."""
    reach = 2 * max(map(abs, multiples), default=1)
    low_open = (counts[:, 0] > 0) | (min(multiples, default=0) < 0)
    high_open = (counts[:, -1] < 0) | (max(multiples, default=0) > 0)
    edges = abs(values[low_open, :reach]).max(initial=0) + abs(values[high_open, -reach:]).max(
        initial=0
    )
    offsets = counts - moments[:, :1]
    size, variance = counts.shape[1], moments[:, 1]
    slack = 3 * rtol * (size + abs(moments[:, 0]).max())
    wrapped = (abs((values * offsets).sum(axis=1)) > slack).any() or (
        abs((values * offsets**2).sum(axis=1) - variance) > 3 * rtol * size**2
    ).any()
    return bool(edges > 0.1 * rtol or wrapped)


def distribution(
    dynamics: Dynamics, state: Array, times: Array, order: int, rtol: float, progress: Progress
) -> tuple[Probabilities, tuple[Array, Array]]:
    """Return the probabilities, and the cumulants (with errors) that they were checked against."""
    if any(detection.homodyne for detection in dynamics.detections):
        raise ModelError(
            "`current` must count jumps for a distribution, got a homodyne current, which is "
            "continuous. Use `transient_cumulants`."
        )
    step, multiples = lattice([detection.weight for detection in dynamics.detections])
    cumulants, bars = transient_cumulants(dynamics, state, times, max(order, 2), rtol, progress)
    moments = cumulants[:, :2] / [step, step**2]
    size = int(_DEVIATIONS * max(moments[:, 1].max(), 0) ** 0.5) + _JUMPS * max(
        map(abs, multiples), default=1
    )
    for _ in range(_WIDENINGS):
        size += 1 - size % 2
        counts = _windows(moments[:, 0], size, multiples)
        memory.require(
            _BYTES_PER_ENTRY * size * len(state)
            + _BYTES_PER_VALUE * len(times) * (np.ptp(counts) + 4 * size),
            f"a distribution over {size:,} counts",
            "Use `transient_cumulants`.",
        )
        run = partial(_Transform(dynamics, multiples, size, state, times).run, progress)
        values, errors = repeat_until_converged(run, np.ones_like, rtol, "probabilities")
        values = np.take_along_axis(values, counts % size, axis=1)
        if not _is_aliased(values, counts, moments, multiples, max(rtol, 10 * errors.max())):
            found = _laid_out(values, counts, step, float(errors.max()), rtol)
            return found, (cumulants[:, :order], bars[:, :order])
        size *= 2
    raise ConvergenceError(
        f"The distribution does not fit in {size // 2:,} counts without aliasing: it has very far "
        "tails. Use a larger `rtol`, or `transient_cumulants`."
    )


def _laid_out(
    values: Array, counts: Array, step: float, error: float, rtol: float
) -> Probabilities:
    """Put the windows on one axis of counts."""
    slack = 10 * max(rtol, error)
    if (defect := max(abs(values.sum(axis=1) - 1).max(), -values.min())) > slack:
        raise ConvergenceError(
            f"The distribution is off its normalisation, or negative, by {defect:.1e}. "
            f"{NOT_POSITIVE}"
        )
    lowest = int(counts.min())
    table = np.zeros((len(values), int(counts.max()) - lowest + 1))
    np.put_along_axis(table, counts - lowest, np.maximum(values, 0), axis=1)
    whole = abs(step - round(step)) <= _ROUNDING * step and step < _LARGEST_INTEGER_STEP
    unit = round(step) if whole else step
    axis = np.arange(lowest, lowest + table.shape[1], dtype=np.int64)
    return Probabilities(unit * axis, table, error)
