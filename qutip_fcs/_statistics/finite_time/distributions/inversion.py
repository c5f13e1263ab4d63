"""From the generating function to probabilities, on windows that grow until nothing aliases."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qutip_fcs._linalg.propagation.dynamics import Control, Dynamics
from qutip_fcs._statistics.tolerance import attainable
from qutip_fcs._support import memory
from qutip_fcs._support.arrays import EPS, Array
from qutip_fcs._support.errors import ConvergenceError

from .generating_function import GeneratingFunction
from .window import Window

# Two fields between the first of the grid and zero, in its spacing. What has wrapped around k times
# changes the function there by 2 sin(π k share) of itself. These were found by a search: for every
# k up to 64, one of the two changes is about 0.7 or more.
_PROBES = np.array([0.42403, 0.19702])
# The probability outside the window is at most this many times the larger change.
_PROBE_SAFETY = 4
# Two tails that have only just wrapped can cancel there. They lie in this share of it at each end.
_EDGE = 1 / 24
#: For a continuous count, the function must have decayed in this last share of the fields.
LAST_FIELDS = 1 / 8
# It can revive further out, as for the fringes of a cat state. So this many more fields are tried,
# at this spacing over the deviation of the white noise, which is the width of such a revival.
_SCOUTS, _SCOUT_SPACING = 20, 2.0
# The error of the function is magnified up to this many times in those checks.
_MAGNIFICATION = 16
# The windows are doubled at most this often.
_DOUBLINGS = 12
# For each value in the windows: the copies of a complex number at each time, and the field's key.
_BYTES_PER_VALUE, _BYTES_PER_FIELD = 64.0, 200.0


class Inverted(NamedTuple):
    windows: Sequence[Window]
    #: By time and position in each window.
    values: Array
    #: Bounds on the error of any of them from the integration, and from what the windows miss.
    noise: float
    missed: float


def _product(axes: Sequence[Array]) -> Array:
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def _numbers(size: int) -> Array:
    """Return the numbers of the fields, in the order of an FFT."""
    return np.asarray((np.arange(size) + (size - 1) // 2) % size - (size - 1) // 2)


def _scouts(windows: Sequence[Window]) -> Array:
    """Return a coarse grid of the fields beyond the last, in any continuous count."""
    axes = []
    for window in windows:
        numbers = _numbers(window.size)
        if variance := window.lattice.white_noise:
            spacing = _SCOUT_SPACING / math.sqrt(variance) / window.angles(np.ones(1))[0]
            stride = max(int(spacing), 1)
            reach = window.size // 2 // stride + _SCOUTS
            numbers = stride * np.arange(-reach, reach + 1)
        axes.append(window.angles(numbers))
    angles = _product(axes)
    return angles[_is_past(angles, windows, 1.0).any(axis=1)]


def _is_past(angles: Array, windows: Sequence[Window], share: float) -> Array:
    """Tell [field, current] whether a continuous count's field is past a share of its last."""
    limits = [share * np.pi / w.step if w.lattice.white_noise else np.inf for w in windows]
    return np.asarray(abs(angles) > limits)


def _undecayed(angles: Array, values: Array, windows: Sequence[Window]) -> Array:
    """Return, for each current, the largest value that is cut off or about to be."""
    past = _is_past(angles, windows, 1 - LAST_FIELDS)
    return np.array([abs(values[:, own]).max(initial=0.0) for own in past.T])


def _transformed(values: Array, windows: Sequence[Window]) -> Array:
    """Return the probabilities [time, position, ...], given half of the grid of fields."""
    sizes = [window.size for window in windows]
    axes = list(range(1, len(sizes) + 1))
    found = np.fft.irfftn(values.reshape(len(values), *sizes[:-1], -1), sizes, axes)
    for axis, window in zip(axes, windows, strict=True):
        places = (window.firsts[:, None] + np.arange(window.size)) % window.size
        others = [other for other in axes if other != axis]
        found = np.take_along_axis(found, np.expand_dims(places, others), axis)
    return found


def _outside(window: Window, probabilities: Array, probed: Array) -> float:
    """Bound the probability outside the window of one count, which has wrapped into it."""
    turns = -2j * np.pi * _PROBES / window.size
    phases = np.exp(np.arange(window.size)[:, None] * turns)
    expected = probabilities @ phases.real + 1j * (probabilities @ phases.imag)
    change = abs(expected * np.exp(window.firsts[:, None] * turns) - probed).max()
    rows, edge = probabilities[window.is_two_sided], math.ceil(_EDGE * window.size)
    ends = np.minimum(abs(rows[:, :edge].sum(axis=1)), abs(rows[:, -edge:].sum(axis=1)))
    return float(max(_PROBE_SAFETY * change, 2 * ends.max(initial=0.0)))


def inverted(
    dynamics: Dynamics, state: Array, times: Array, windows: Sequence[Window], control: Control
) -> Inverted:
    """Return the probabilities at the times after the first.

    The window of a single count is widened as needed. Those of several must hold their marginals.
    """
    allowed, doublings = attainable(control.rtol, dynamics.uncertainty) / 2, 0
    function = GeneratingFunction(dynamics, state, times, control, allowed)
    doubtful = math.inf
    while doublings <= _DOUBLINGS:
        cells = math.prod(window.size for window in windows)
        memory.require(
            cells * (_BYTES_PER_VALUE * len(times) + _BYTES_PER_FIELD),
            f"a distribution over {cells:,} counts at {len(times):,} times",
            "Ask for fewer times, or use `transient_cumulants`.",
        )
        *leading, last = windows
        grid = _product(
            [
                *(w.angles(_numbers(w.size)) for w in leading),
                last.angles(np.arange(last.size // 2 + 1)),
            ]
        )
        probes = grid[:0] if leading or last.is_complete else last.angles(_PROBES)[:, None]
        continuous = any(window.lattice.white_noise for window in windows)
        scouts = _scouts(windows) if continuous else grid[:0]
        angles = np.concatenate([grid, scouts, probes])
        values = function(angles)
        if not np.isfinite(values).all():
            break
        found = _transformed(values[:, : len(grid)], windows)
        # The phase of a large count is rounded.
        noise = function.error() + 2 * np.pi * EPS * max(
            abs(w.firsts).max() / w.size for w in windows
        )
        cut = _undecayed(angles, values, windows)
        outside = _outside(last, found, values[:, -len(probes) :]) if len(probes) else 0.0
        missed, visible = float(max(cut.max(), outside)), max(allowed, _MAGNIFICATION * noise)
        if noise + missed > 2 * allowed and noise < missed <= min(visible, doubtful / 2):
            # It may be noise. If so, a doubling will not halve it.
            doubtful, visible = missed, missed / 2
        if cut.max() > visible:
            windows = [w.refined() if c > visible else w for w, c in zip(windows, cut, strict=True)]
        elif outside > visible:
            windows = [last.widened()]
        elif noise + missed <= 2 * allowed or not function.tighten():
            return Inverted(windows, found, noise, missed)
        doublings += missed > visible
    raise ConvergenceError(
        f"The distribution does not fit in {cells:,} counts without aliasing: it has very far "
        "tails or very fine features. Use a larger `rtol`, or `transient_cumulants`."
    )
