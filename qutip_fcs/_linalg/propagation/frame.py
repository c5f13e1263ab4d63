"""The interaction picture of the level energies, where it allows longer steps.

So it does for a ladder with a wide spectrum, whose couplings join only nearby levels.
"""

from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from qutip_fcs._support.arrays import EPS, Array

from .dynamics import Dynamics
from .entries import Entries

# The frame is used if the fastest frequency exceeds this many times the fastest beat in it, plus
# the second share of the norm that is left. That comes from high levels, which are nearly empty.
_LEAST_GAIN, _NORM_SHARE = 2.0, 0.5
# With fewer levels the frequencies that are left are as fast as any.
_FEWEST_LEVELS = 4
# What is left of a frequency is rounding, if it is below this share of the fastest.
_ROUNDING = 4 * EPS


class Frame(NamedTuple):
    #: One for each population. A coherence turns with the difference of its two.
    energies: Array
    #: The model without that turning.
    entries: Entries
    #: The fastest frequency at which one of those entries oscillates in the frame.
    beat: float


_known: WeakKeyDictionary[Dynamics, Frame | None] = WeakKeyDictionary()


def frame_of(dynamics: Dynamics) -> Frame | None:
    """Return the frame, if it is worth its cost."""
    if dynamics.coherences is None or dynamics.populations < _FEWEST_LEVELS:
        return None
    if dynamics not in _known:
        _known[dynamics] = _chosen(dynamics, *dynamics.coherences)
    return _known[dynamics]


def _chosen(dynamics: Dynamics, first: Array, second: Array) -> Frame | None:
    entries, head, schedule = Entries.of(dynamics), dynamics.populations, dynamics.schedule
    own = entries.group(0)
    rows, columns = entries.rows[own] - head, entries.columns[own] - head
    # These entries take the imaginary part of a coherence to its real part, and back.
    (turning,) = ((rows >= 0) & ((rows ^ 1) == columns)).nonzero()
    if not len(turning):
        return None
    durations = np.diff(schedule.edges)
    means = durations @ entries.coefficients(schedule.series[:, :, 0]) / durations.sum()
    means[0] = 1.0
    pairs, signs = rows[turning] // 2, 1 - 2 * (rows[turning] % 2)
    products, values = entries.products[turning], entries.values[turning]
    frequencies = np.bincount(pairs, signs * values * means[products] / 2, len(first))
    sums = np.bincount(first, frequencies, head) - np.bincount(second, frequencies, head)
    partners = np.bincount(first, minlength=head) + np.bincount(second, minlength=head)
    energies = sums / (partners + 1)
    frequencies = energies[first] - energies[second]
    speeds: Array = np.concatenate([np.zeros(head), abs(frequencies).repeat(2)])
    fastest, beat = speeds.max(), abs(speeds[entries.rows] - speeds[entries.columns]).max()
    if fastest <= _LEAST_GAIN * beat:
        return None

    merged = turning[products == 0]
    left = np.bincount(rows[merged], entries.values[merged], 2 * len(first))
    left = left - np.column_stack([frequencies, -frequencies]).ravel()
    (places,) = (abs(left) > _ROUNDING * fastest).nonzero()

    def exchanged(old: Array, new: Array) -> Array:
        return np.concatenate([new, np.delete(old, merged)])

    rest = replace(
        entries,
        rows=exchanged(entries.rows, head + places),
        columns=exchanged(entries.columns, head + (places ^ 1)),
        values=exchanged(entries.values, left[places]),
        products=exchanged(entries.products, np.zeros_like(places)),
        starts=np.append(0, entries.starts[1:] + len(places) - len(merged)),
    )
    remaining = (rest.coefficients(schedule.bounds) @ rest.norms[0]) @ durations / durations.sum()
    is_worthwhile = fastest > _LEAST_GAIN * beat + _NORM_SHARE * remaining
    return Frame(energies, rest, float(beat)) if is_worthwhile else None
