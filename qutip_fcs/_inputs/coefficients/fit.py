"""Fits a function by Chebyshev series on pieces, so that they agree with every known sample."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from qutip_fcs._linalg.propagation.schedule import Schedule
from qutip_fcs._support import memory
from qutip_fcs._support.arrays import EPS, Array
from qutip_fcs._support.errors import ModelError

from .switches import Function, are_steep, kinks, located, resolution

#: The number of nodes in a piece. They include its ends, so no switch can lie outside them.
NODES = 33
_POINTS = chebyshev.chebpts2(NODES)
#: Where the nodes lie in a piece, from 0 to 1.
SHARES = (_POINTS + 1) / 2
#: A series times this gives its values at the nodes.
AT_NODES = chebyshev.chebvander(_POINTS, NODES - 1).T
_TO_SERIES, _GAPS = np.linalg.inv(AT_NODES), np.diff(SHARES)
# A series has converged if so many of its last terms are rounding.
_TAIL = 6
# A sample may be off by this many times what those terms may be.
_MISFIT = 8
# The error of a piece is negligible if its area is below this share of the function's.
_NEGLIGIBLE = 4 * EPS
# An error that halving does not reduce is the function's own noise, if it is below this share of
# its size. So is one below the second share, once there are more pieces than the third number.
_NOISE, _ROUGH, _MANY_PIECES = 1e-12, 1e-5, 4096
# A change below this share of the largest value is not searched for a switch.
_LEAST_SWITCH = 1e-11
# A kink leaves an error below this share of all the changes in its piece.
_BENT = 0.01
# Beyond so many pieces, each of several cycles, the steps would take hours.
_MOST_PIECES = 1_000_000
# The peak memory for each value at a node.
_BYTES_PER_VALUE = 64.0
# From so many samples on, a piece is evaluated by itself, which needs no copies of its terms.
_MANY_SAMPLES = 1000


class Samples(NamedTuple):
    #: They rise.
    times: Array
    #: By time and channel.
    values: Array

    def joined(self, times: Array, values: Array) -> "Samples":
        order = (times := np.concatenate([self.times, times])).argsort(kind="stable")
        return Samples(times[order], np.concatenate([self.values, values])[order])


class _Pieces(NamedTuple):
    starts: Array
    ends: Array
    #: By piece, channel and degree.
    series: Array
    errors: Array


def _clenshaw(terms: Array, x: Array) -> Array:
    """Sum a Chebyshev series whose terms are on the first axis, in place where possible."""
    if len(terms) == 1:
        return np.asarray(terms[0])
    twice, later = 2 * x, np.zeros(np.broadcast_shapes(terms.shape[1:], x.shape))
    now, scratch = later + terms[-1], np.empty_like(later)
    for term in terms[-2:0:-1]:
        np.subtract(np.multiply(twice, now, out=scratch), later, out=later)
        later += term
        now, later = later, now
    return np.asarray(x * now - later + terms[0])


def misfits(starts: Array, ends: Array, series: Array, samples: Samples, span: float) -> Array:
    """Return the largest error at the samples inside each piece, by piece and channel."""
    times, values = samples
    lows = times.searchsorted(starts + resolution(starts, span), "right")
    counts = np.maximum(times.searchsorted(ends - resolution(ends, span)) - lows, 0)
    degrees = (series.any(axis=1) * np.arange(series.shape[2])).max(axis=1)
    found, scales = np.zeros(series.shape[:2]), 2 / (ends - starts)
    for k in np.flatnonzero(counts >= _MANY_SAMPLES).tolist():
        own = slice(lows[k], lows[k] + counts[k])
        x = (times[own] - starts[k]) * scales[k] - 1
        fitted = _clenshaw(series[k].T[: degrees[k] + 1, :, None], x)
        found[k] = abs(values[own].T - fitted).max(axis=1)
    (few,) = ((counts > 0) & (counts < _MANY_SAMPLES)).nonzero()
    for first in range(0, len(few), _MANY_SAMPLES // 4):
        part = few[first : first + _MANY_SAMPLES // 4]
        # Each piece repeats its last sample, so that all have as many.
        steps = np.minimum(np.arange(counts[part].max()), counts[part, None] - 1)
        places = lows[part, None] + steps
        x = (times[places] - starts[part, None]) * scales[part, None] - 1
        terms = series[part, :, : degrees[part].max() + 1].transpose(2, 0, 1)[..., None]
        fitted = _clenshaw(terms, x[:, None])
        found[part] = abs(values[places].transpose(0, 2, 1) - fitted).max(axis=2)
    return found


class _Fitting:
    """Halves all the pieces that fail together, so that each round calls the function once."""

    def __init__(self, function: Function, scan: Samples, span: float, name: str) -> None:
        self._function, self._scan, self._span, self._name = function, scan, span, name
        #: What the nodes of failed pieces saw. Those of their halves could miss it.
        self._seen = Samples(scan.times[:0], scan.values[:0])
        self._area, self.done = 0.0, list[_Pieces]()

    def _nodes(self, starts: Array, ends: Array) -> tuple[Array, Array]:
        count, widths = len(starts) + sum(len(part.starts) for part in self.done), ends - starts
        if count > _MOST_PIECES:
            raise ModelError(
                f"`{self._name}` must be smooth between a limited number of switches, got a "
                f"coefficient that {_MOST_PIECES:,} polynomials do not follow. If it is an optical "
                "carrier, move to a rotating frame. If it is noisy, pass it as an array."
            )
        values = _BYTES_PER_VALUE * NODES * len(starts) * self._scan.values.shape[1]
        memory.require(values, f"fitting `{self._name}` on {count:,} pieces")
        times = starts[:, None] + widths[:, None] * SHARES
        # At either end, a function that switches there must keep its value from inside.
        first, last = np.minimum(resolution(np.array([starts, ends]), self._span), widths / 2)
        times = np.clip(times, (starts + first)[:, None], (ends - last)[:, None])
        return times, self._function(times.ravel()).reshape(*times.shape, -1)

    def round(self, starts: Array, ends: Array, before: Array) -> tuple[Array, Array, Array]:
        """Keep the pieces that fit, and return the parts of the others, with their errors."""
        (times, values), widths = self._nodes(starts, ends), ends - starts
        changes = abs(values[:, 1:] - values[:, :-1])
        sizes, reach = abs(values).max(axis=1), np.maximum(abs(starts), abs(ends))
        # The rounding of t moves a value along its slope.
        slopes = (changes / _GAPS[:, None]).max(axis=1) * (reach / widths)[:, None]
        typical = (changes.sum(axis=1) * (2 * reach / widths)[:, None]).clip(max=slopes)
        # The channels are parts of one number or operator, so rounding mixes what varies in them.
        rounding = EPS * (np.maximum(sizes, changes.sum(axis=1).max(axis=1)[:, None] / 4) + typical)
        # The first value is taken out, so that a constant has exact zeros after its first term.
        series = (values - values[:, :1]).transpose(0, 2, 1) @ _TO_SERIES
        series[:, :, 0] += values[:, 0]
        tails = abs(series[:, :, -_TAIL:]).max(axis=2)
        allowed = np.maximum(2 * rounding, (_NEGLIGIBLE * self._area / widths)[:, None])
        worst, largest = tails.max(axis=1), sizes.max(axis=1)
        noise = (_ROUGH if len(starts) > _MANY_PIECES else _NOISE) * largest
        is_noise = (worst > before / 2) & (worst < noise)
        allowed[is_noise] = np.maximum(allowed[is_noise], worst[is_noise, None])
        is_point = widths <= 8 * resolution(reach, self._span)
        fits = (tails <= allowed).all(axis=1) | is_point
        if fits.any():
            floor = np.maximum(rounding, EPS * self._area / self._span)
            floor = np.maximum(floor / 2, 2 * tails * is_noise[:, None])[fits]
            found = self._chopped(starts[fits], ends[fits], series[fits], values[fits], floor)
            kept = (found.errors <= _MISFIT * allowed[fits]).all(axis=1) | is_point[fits]
            self.done.append(_Pieces(*(part[kept] for part in found)))
            fits[fits] = kept
            self._area += float((abs(values[fits]).max(axis=2)[:, 1:] @ _GAPS) @ widths[fits])
        if fits.all():
            return starts[:0], ends[:0], worst[:0]
        left = ~fits
        starts, ends, times, values = starts[left], ends[left], times[left], values[left]
        self._remember(starts, ends, times, values)
        changes, worst = changes[left].max(axis=2), worst[left]
        cuts = self._switches(times, changes, largest[left])
        # At a kink the series is nearly right, but gains little from each halving.
        bent = np.isnan(cuts) & (worst > before[left] / 8) & (worst < _BENT * changes.sum(axis=1))
        if bent.any():
            early, late = times[bent, 0], times[bent, -1]
            cuts[bent] = kinks(self._function, early, late, rounding[left][bent].max(axis=1))
        cuts = np.where((cuts > starts) & (cuts < ends), cuts, (starts + ends) / 2)
        return np.append(starts, cuts), np.append(cuts, ends), np.tile(worst, 2)

    def _chopped(
        self, starts: Array, ends: Array, series: Array, values: Array, floor: Array
    ) -> _Pieces:
        """Drop the last terms that are rounding, and find the error at every known sample."""
        series *= np.logical_or.accumulate((abs(series) > floor[..., None])[..., ::-1], 2)[
            ..., ::-1
        ]
        errors = abs(series @ AT_NODES - values.transpose(0, 2, 1)).max(axis=2)
        for samples in (self._scan, self._seen):
            errors = np.maximum(errors, misfits(starts, ends, series, samples, self._span))
        return _Pieces(starts, ends, series, errors)

    def _remember(self, starts: Array, ends: Array, times: Array, values: Array) -> None:
        seen, order = self._seen, starts.argsort()
        piece = starts[order].searchsorted(seen.times, "right") - 1
        inside = (piece >= 0) & (seen.times < ends[order][piece])
        seen = Samples(seen.times[inside], seen.values[inside])
        self._seen = seen.joined(times.ravel(), values.reshape(times.size, -1))

    def _switches(self, times: Array, changes: Array, sizes: Array) -> Array:
        """Return a switch in each piece, or NaN."""
        found, steep = np.full(len(times), np.nan), changes * are_steep(changes, _GAPS)
        least = np.maximum(_LEAST_SWITCH * sizes, changes.max(axis=1) / 4)
        (rows,) = (steep.max(axis=1) > least).nonzero()
        # Of equal steps, the one nearest to the middle leaves the fewest rounds.
        places = (steep[rows] * (1 + _GAPS)).argmax(axis=1)
        early, late = times[rows, places], times[rows, places + 1]
        found[rows] = located(self._function, early, late, changes[rows, places], self._span)
        return found


def _first_edges(function: Function, scan: Samples, start: float, end: float) -> Array:
    """Return the ends of the span, and the switches that stand out among the samples."""
    times, values = scan
    changes = abs(values[1:] - values[:-1]).max(axis=1)
    steep = are_steep(changes, np.maximum(np.diff(times), resolution(0.0, end - start)))
    (places,) = (steep & (changes > _LEAST_SWITCH * abs(values).max())).nonzero()
    found = located(function, times[places], times[places + 1], changes[places], end - start)
    found = np.unique(found[np.isfinite(found)])
    # A function may have a third value at the very time of a switch.
    near = 8 * resolution(found, end - start)
    found = found[(np.diff(found, prepend=start) > near) & (end - found > near)]
    return np.concatenate([[start], found, [end]])


def tidied(edges: Array, series: Array, errors: Array) -> Schedule:
    """Join equal constants, and add what the rounding of each switch's time can do."""
    used = np.flatnonzero(series.any(axis=(0, 1)))
    series = series[:, :, : used.max(initial=0) + 1]
    constant = np.logical_not(series[:, :, 1:].any(axis=(1, 2)))
    same = constant[1:] & constant[:-1] & (series[1:, :, 0] == series[:-1, :, 0]).all(axis=1)
    (firsts,) = np.append(True, ~same).nonzero()
    edges, series = np.append(edges[firsts], edges[-1]), series[firsts]
    errors, widths = np.maximum.reduceat(errors, firsts), np.diff(edges)
    steps = abs(series[1:] @ (-1.0) ** np.arange(series.shape[2]) - series[:-1].sum(axis=2))
    # It goes to the narrower side. But a signal that is off stays so, as that can spare unknowns.
    reach = np.where(series.any(axis=2), widths[:, None], np.inf)
    sides = np.arange(len(steps))[:, None] + (reach[1:] < reach[:-1])
    areas = steps * (EPS / 2 * abs(edges[1:-1, None]))
    np.add.at(errors, (sides, np.arange(series.shape[1])), areas / widths[sides])
    return Schedule(edges, series, errors)


def fitted(function: Function, scan: Samples, start: float, end: float, name: str) -> Schedule:
    """Return one signal for each channel of the function."""
    fitting = _Fitting(function, scan, end - start, name)
    pending = fitting.round(np.array([start]), np.array([end]), np.array([np.inf]))
    if len(pending[0]) and len(edges := _first_edges(function, scan, start, end)) > 2:
        pending = edges[:-1], edges[1:], np.full(len(edges) - 1, np.inf)
    while len(pending[0]):
        pending = fitting.round(*pending)
    starts, _, series, errors = map(np.concatenate, zip(*fitting.done, strict=True))
    order = starts.argsort()
    return tidied(np.append(starts[order], end), series[order], errors[order])
