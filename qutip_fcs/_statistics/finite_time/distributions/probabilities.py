"""The probabilities of one count or several, on axes that are common to all times."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qutip_fcs._linalg.propagation.dynamics import Control, Dynamics, Progress
from qutip_fcs._linalg.propagation.propagate import Accuracy, cumulant_path
from qutip_fcs._linalg.propagation.tilt import Series
from qutip_fcs._statistics.positivity import NOT_POSITIVE, warn_if_negative
from qutip_fcs._statistics.tolerance import attainable
from qutip_fcs._support import memory
from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import AccuracyWarning, ConvergenceError, ModelError, warn

from .inversion import LAST_FIELDS, Inverted, inverted
from .lattice import Lattice, on_lattices, white_noise
from .limits import limited
from .window import Window, guessed

# The cumulants only guess the windows, so they are integrated this roughly. A variance that is
# negative by the second share of the largest is more than their error.
_ROUGH, _CLEARLY_NEGATIVE = Accuracy(1e-5, 1e-7), 1e-2
# A window aims to leave out this share of `rtol` on each side, and no more than the second number.
_TAIL_SHARE, _LARGEST_TAIL = 1 / 30, 1e-4
# A homodyne count narrows towards the start. Times whose white noise is within this factor share a
# grid. Below the second share of that in the end, the count is still zero.
_SHARED_VARIANCE, _NOT_BEGUN = 4, 1e-20
# Its fields reach this many times further than white noise needs, for squeezing and photons.
_SPARE_FIELDS = 1.15
# It is returned with at least this many points in a deviation of the last time's white noise.
_POINTS_PER_DEVIATION = 16
# An axis holds at least this many jumps, so that P(n) of a small n can always be looked up.
_JUMPS_ALONE, _JUMPS_JOINTLY = 12, 4
_BYTES_PER_VALUE = 24.0
# Each run fills this share of what is left of the progress bar.
_BAR_SHARE = 0.7


class Probabilities(NamedTuple):
    #: For each current, evenly spaced.
    counts: tuple[Array, ...]
    #: By time, and count of each current.
    values: Array
    #: The largest absolute error of one of them, or of a marginal.
    error: float
    #: For each current: whether `counts` are samples of a continuum.
    continuous: tuple[bool, ...]


def _rough_cumulants(dynamics: Dynamics, state: Array, times: Array, control: Control) -> Array:
    if not dynamics.detectors:
        return np.zeros((len(times), 2))
    series, states = Series(dynamics, 4, duration=float(np.ptp(times))), np.zeros((4, len(state)))
    states[0] = state
    found = cumulant_path(series, states, times, _ROUGH, control).values
    control.progress("Cumulants", 1.0)
    least = _CLEARLY_NEGATIVE * max(abs(found[:, 1]).max(), 1.0)
    warn_if_negative("The variance of the count", found[:, 1], np.full(len(found), least))
    return np.asarray(found * series.unit ** np.arange(1, 5))


def _one_bar(report: Progress) -> Progress:
    """Show any number of runs on one bar."""
    left, last = 1.0, 0.0

    def progress(_stage: str, share: float) -> None:
        nonlocal left, last
        if share < last:
            left *= 1 - _BAR_SHARE * last
        last = share
        report("Distribution", 1 - left * (1 - _BAR_SHARE * share))

    return progress


def _groups(times: Array, variances: Array) -> list[Array]:
    """Return the rows of the times that share their fields, the earliest first.

    `variances` are those of the white noise, by current and time. Before the first group, nothing
    has been counted.
    """
    is_continuous, later = variances[:, -1] > 0, np.flatnonzero(times > times[0])
    if not is_continuous.any():
        return [later]
    shares = variances[is_continuous] / variances[is_continuous, -1:]
    begun = shares > _NOT_BEGUN
    if is_continuous.all():
        later = np.flatnonzero(begun.any(axis=0))
    if not begun[:, later].all():
        raise ModelError(
            f"`tlist` must leave out t = {times[later[0]]:g}: the weight of a homodyne current is "
            "still zero then, so it has no density, while another current has begun."
        )
    levels = np.floor(-np.log(shares[:, later]) / math.log(_SHARED_VARIANCE)).sum(axis=0)
    return [later[levels == level] for level in np.unique(levels)[::-1]]


def _steps(lattice: Lattice, variances: Array, tail: float) -> tuple[float, Array]:
    """Return the step of the result, and those of groups that begin with this white noise.

    Each of the latter is a multiple of the former.
    """
    if not lattice.white_noise:
        return 1.0, np.ones(len(variances))
    decayed = np.sqrt(-2 * math.log(tail) / variances)
    needed = np.pi * (1 - LAST_FIELDS) / (_SPARE_FIELDS * decayed)
    wanted = min(needed[0], math.sqrt(lattice.white_noise) / _POINTS_PER_DEVIATION)
    # With a power of two, the counts are exact.
    step = 2.0 ** math.floor(math.log2(wanted))
    return step, step * np.floor(needed / step)


def _jointly(
    dynamics: Dynamics,
    state: Array,
    times: Array,
    marginals: Sequence[Inverted],
    tail: float,
    control: Control,
) -> Inverted:
    """The whole grid has the product of their sizes, so first cut the windows to what matters."""
    tail /= len(marginals)
    windows = [one.windows[0].trimmed(one.values, tail) for one in marginals]
    found = inverted(dynamics, state, times, windows, control)
    # What is outside wraps to some other place, so one value gains at most the larger of two parts.
    missed = max(found.missed, sum(one.missed / 2 + 2 * tail for one in marginals))
    return found._replace(missed=missed)


def _interpolated(part: Inverted, steps: Sequence[float]) -> tuple[list[Array], Array]:
    """Return the first count [time] on each axis in these finer steps, and the probabilities."""
    values, firsts = part.values, []
    for axis, (window, step) in enumerate(zip(part.windows, steps, strict=True), 1):
        ratio = round(window.step / step)
        if ratio > 1:
            values = np.fft.irfft(np.fft.rfft(values, axis=axis), ratio * window.size, axis)
        firsts.append(ratio * window.firsts)
    return firsts, values


def _axis(lattice: Lattice, step: float, windows: Sequence[Window], jumps: int) -> tuple[int, int]:
    """Return the lowest and the highest count, in steps."""
    ratios = [(round(window.step / step), window) for window in windows]
    low = min(ratio * int(window.firsts.min()) for ratio, window in ratios)
    high = max(ratio * (int(window.firsts.max()) + window.size) for ratio, window in ratios) - 1
    rise = lattice.rise if lattice.fall else max(lattice.rise, 1)
    return min(low, -jumps * lattice.fall), max(high, jumps * rise)


def _laid_out(
    parts: Sequence[Inverted], groups: Sequence[Array], lattices: Sequence[Lattice], steps: Array
) -> tuple[tuple[Array, ...], Array]:
    """Put the windows on common axes. Before the first group, every count is zero."""
    jumps = _JUMPS_ALONE if len(lattices) == 1 else _JUMPS_JOINTLY
    ends = [
        _axis(lattice, steps[k], [part.windows[k] for part in parts], jumps)
        for k, lattice in enumerate(lattices)
    ]
    shape = [int(groups[-1][-1]) + 1, *(high - low + 1 for low, high in ends)]
    memory.require(
        _BYTES_PER_VALUE * math.prod(shape),
        f"a table of {' by '.join(f'{size:,}' for size in shape)} probabilities",
        "Ask for fewer times"
        + ", and none so near the first, which needs a fine grid"
        * any(lattice.white_noise for lattice in lattices)
        + ", or use `transient_cumulants`.",
    )
    table = np.zeros(shape)
    np.moveaxis(table[: groups[0][0]], 0, -1)[tuple(-low for low, _ in ends)] = 1
    for rows, part in zip(groups, parts, strict=True):
        firsts, values = _interpolated(part, steps.tolist())
        places = np.ix_(*(np.arange(n, dtype=np.int64) for n in values.shape))
        shifted = (
            place + (first - low)[places[0]]
            for place, first, (low, _) in zip(places[1:], firsts, ends, strict=True)
        )
        table[(rows[places[0]], *shifted)] = values
    counts = tuple(
        (step if lattice.white_noise else lattice.step) * np.arange(low, high + 1, dtype=np.int64)
        for lattice, step, (low, high) in zip(lattices, steps, ends, strict=True)
    )
    return counts, table


def signed_probabilities(
    dynamics: Dynamics,
    state: Array,
    times: Array,
    control: Control,
    currents: int = 1,
    cumulants: Array | None = None,
) -> Probabilities:
    """Return the probabilities of that many currents, unchecked: some may be negative.

    For one current, any two or more `cumulants` [time, order] that are at hand save some work.
    """
    dynamics, lattices = on_lattices(dynamics, currents)
    alone = [dynamics] if currents == 1 else [dynamics.of_current(k) for k in range(currents)]
    lattices = [limited(*pair, state) for pair in zip(lattices, alone, strict=True)]
    if cumulants is None:
        known = [_rough_cumulants(one, state, times, control) for one in alone]
    else:
        known = [cumulants / float(lattices[0].step) ** np.arange(1, cumulants.shape[1] + 1)]
    report, control = control.progress, control._replace(progress=_one_bar(control.progress))
    variances = np.array([white_noise(dynamics, k, times) for k in range(currents)])
    tail, groups = min(_TAIL_SHARE * control.rtol, _LARGEST_TAIL), _groups(times, variances)
    starts = variances[:, [rows[0] for rows in groups]]
    grids = [_steps(lattice, own, tail) for lattice, own in zip(lattices, starts, strict=True)]
    steps, parts = np.array([step for step, _ in grids]), []
    for group, rows in enumerate(groups):
        stops, planned = times[np.append(0, rows)], [own[group] for _, own in grids]
        so_far = [
            x._replace(white_noise=v) for x, v in zip(lattices, variances[:, rows[-1]], strict=True)
        ]
        marginals = [
            inverted(one, state, stops, [guessed(lattice, step, moments[rows], tail)], control)
            if one.detectors
            else _nothing(lattice, len(rows))
            for one, lattice, step, moments in zip(alone, so_far, planned, known, strict=True)
        ]
        part = (
            marginals[0]
            if currents == 1
            else _jointly(dynamics, state, stops, marginals, tail, control)
        )
        parts.append(part)
        for k, window in enumerate(part.windows):
            # A refined window's step must stay a multiple of the result's.
            while window.step % steps[k]:
                steps[k] /= 2
    report("Distribution", 1.0)
    counts, table = _laid_out(parts, groups, lattices, steps)
    error = max(part.noise + part.missed for part in parts)
    return Probabilities(counts, table, error, tuple(bool(x.white_noise) for x in lattices))


def _nothing(lattice: Lattice, times: int) -> Inverted:
    """Return the distribution of a count that no jump changes."""
    window = Window(lattice, 1.0, 1, np.zeros(times, np.int64))
    return Inverted([window], np.ones((times, 1)), 0.0, 0.0)


def checked(found: Probabilities, rtol: float, negativity: float = 0.0) -> Probabilities:
    """Refuse negative probabilities, set those that are noise to zero, and warn past `rtol`.

    Those down to `negativity` are the model's own, and stay.
    """
    if (defect := -found.values.min()) > max(10 * max(rtol, found.error), negativity):
        raise ConvergenceError(f"The distribution is negative, by {defect:.1e}. {NOT_POSITIVE}")
    negative, axes = np.minimum(found.values, 0), range(1, found.values.ndim)
    if negativity:
        negative[negative < -found.error], defect = 0.0, min(defect, found.error)
    gained = max(-negative.sum(axis=tuple(set(axes) - {kept})).min() for kept in axes)
    # One probability only comes nearer to the truth, but a marginal gains all that is removed.
    error = float(max(found.error, defect) + gained * (len(axes) > 1))
    if not error <= rtol:
        warn(
            f"The probabilities may have an error of {error:.1e}, above `rtol` = {rtol:g}: tighter "
            "steps gain no more digits. Use a larger `rtol`, or a frame with slower oscillations.",
            AccuracyWarning,
        )
    return found._replace(values=np.subtract(found.values, negative, out=negative), error=error)


def probabilities(
    dynamics: Dynamics,
    state: Array,
    times: Array,
    control: Control,
    currents: int = 1,
    cumulants: Array | None = None,
) -> Probabilities:
    """Return `signed_probabilities`, checked."""
    found = signed_probabilities(dynamics, state, times, control, currents, cumulants)
    return checked(found, attainable(control.rtol, dynamics.uncertainty), dynamics.negativity)
