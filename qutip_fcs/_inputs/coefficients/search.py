"""Samples functions ever more finely, until no pulse like those found so far can hide."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from qutip_fcs._linalg.propagation.schedule import Schedule
from qutip_fcs._support.arrays import EPS, Array
from qutip_fcs._support.errors import AccuracyWarning, warn

from .fit import AT_NODES, SHARES, Samples, fitted, misfits
from .sources import Grown, Source
from .switches import resolution

# The samples of each scan are offset by a multiple of this share of a step, so that all are new.
_OFFSET = 0.6180339887498949
# The narrowest feature must be this many steps wide. A scan that finds something new is followed by
# a finer one, unless it is the second number of steps wide.
_STEPS_TO_SEE, _STEPS_TO_TRUST = 2, 8
# The narrowest pulses make a train if there are so many within this factor of each other. If not,
# narrower ones are likely, so the third number of steps is aimed for.
_TRAIN, _ALIKE, _STEPS_IF_UNLIKE = 4, 1.05, 32
# A function that seems constant is scanned with steps this many times shorter, so often.
_CLOSER_LOOK, _CLOSER_LOOKS = 4, 3
# A rise or fall below this share of a signal's range is a ripple, as of a spline.
_LOWEST_PEAK = 1e-5
# A first value that lasts less than this share of the span only guards against a singularity.
_LEAST_OPENING = 1e-6
# A sample shows something new if it is off by this many times the fit's error.
_NEW = 16
# Around a named time, the samples lie at these shares of the span: ever closer, down to rounding.
_AROUND = 2.0 ** -np.arange(4, 53)
# Once the user has named the pulses, no scan is more than this many times as long as the first.
_VOUCHED_SCAN = 4
# A periodic function is compared with so many later spans, also amid about so many of its pieces.
_SPANS, _MIDDLES = 15, 64
# A scan is taken in parts of so many samples.
_PART = 16_384
_WIDEST_GAP = float(np.diff(SHARES).max())
_REMEDY = (
    'Name a time inside each pulse with options={"pulse_times": [...]}. An empty list says that '
    "there is none to find."
)


class Sampling(NamedTuple):
    """What the user says about where to look."""

    #: The option `pulse_times`: times at or inside the pulses and switches. None if not given.
    pulse_times: Array | None = None
    max_step: float = math.inf


def feature_widths(schedule: Schedule) -> Array:
    """Return each time between a rise of a signal and its next fall, or the other way."""
    edges, terms = schedule.edges, schedule.series.shape[2]
    times = (edges[:-1, None] + np.diff(edges)[:, None] * SHARES).ravel()
    middles, found = (times[1:] + times[:-1]) / 2, [np.array([math.inf])]
    for series, errors in zip(schedule.series.swapaxes(0, 1), schedule.errors.T, strict=True):
        values = (series @ AT_NODES[:terms]).ravel()
        changes = np.diff(values)
        (moving,) = changes.nonzero()
        if not len(moving):
            continue
        changes, places = changes[moving], middles[moving]
        (firsts,) = np.append(True, (changes[1:] > 0) != (changes[:-1] > 0)).nonzero()
        heights = np.add.reduceat(changes, firsts)
        centres = np.add.reduceat(changes * (places - edges[0]), firsts) / heights
        kept = abs(heights) > max(_LOWEST_PEAK * np.ptp(values), _NEW * np.median(errors))
        turns = np.diff(heights[kept] > 0)
        found.append(np.diff(centres[kept])[turns])
        # The first pulse of a train may be on from the start, and so have no rise.
        is_on = kept[0] and abs(values[0]) > 2 * abs(values[0] + heights[0])
        found.append(centres[: int(is_on and centres[0] > _LEAST_OPENING * np.ptp(edges))])
    widths = np.concatenate(found)
    return np.asarray(widths[widths > _NEW * resolution(edges, np.ptp(edges)).max()])


class Search:
    """One function, with its fit and all that has been seen of it."""

    def __init__(self, source: Source, times: Array, sampling: Sampling) -> None:
        self.source, self._sampling = source, sampling
        self._start, self._end = float(times[0]), float(times[-1])
        self._span, self._scans, self._warned = self._end - self._start, 0, False
        self._step = min(self._span / source.first_scan, sampling.max_step)
        self._step = max(self._step, self._span / source.most_samples)
        marks = [times[1:-1], (times[1:] + times[:-1]) / 2]
        if sampling.pulse_times is not None:
            named, offsets = sampling.pulse_times[:, None], self._span * _AROUND
            marks += [named.ravel(), (named - offsets).ravel(), (named + offsets).ravel()]
        first = np.concatenate(
            [self._spread(np.array([self._start]), np.array([self._span])), *marks]
        )
        self._times = np.sort(first[(first > self._start) & (first < self._end)], kind="stable")
        self._fit(None)
        #: Whether the last scan changed the fit.
        self._found_more = True

    def _spread(self, starts: Array, widths: Array) -> Array:
        """Return new samples in these intervals, no further apart than the step."""
        self._scans += 1
        counts, offset = np.ceil(widths / self._step).astype(int), self._scans * _OFFSET % 1
        steps, places = widths / counts, np.arange(offset, counts.sum())
        if len(counts) > 1:
            places -= (counts.cumsum() - counts).repeat(counts)
            starts, steps = starts.repeat(counts), steps.repeat(counts)
        return np.asarray(starts + places * steps)

    def _fit(self, samples: Samples | None) -> None:
        self._times = samples.times if samples else self._times
        while True:
            try:
                self._samples = samples or Samples(self._times, self.source(self._times))
                span = self._start, self._end
                self.schedule = fitted(self.source, self._samples, *span, self.source.name)
                break
            except Grown:
                samples = None
        widths = feature_widths(self.schedule)
        self.narrowest = float(widths.min())
        self._is_train = np.count_nonzero(widths <= _ALIKE * self.narrowest) >= _TRAIN

    @property
    def _is_flat(self) -> bool:
        return len(self.schedule.edges) == 2 and not self.schedule.degrees.any()

    def _scan(self, step: float) -> bool:
        """Sample wherever the nodes are further apart than a step; tell if that was affordable."""
        edges, series, errors = self.schedule.edges, self.schedule.series, self.schedule.errors
        widths = np.diff(edges)
        sparse = widths * _WIDEST_GAP > step
        least = float(widths[sparse].sum()) / self.source.most_samples
        if least > step and least > self._step / 2:
            return False
        self._step, self._found_more = max(step, least), False
        if not sparse.any():
            return True
        times, kept = self._spread(edges[:-1][sparse], widths[sparse]), list[Samples]()
        allowed = _NEW * (errors + EPS * self.schedule.bounds.max(axis=1, keepdims=True))
        try:
            # Only the parts of a scan that show something new are kept.
            for first in range(0, len(times), _PART):
                new = Samples(part := times[first : first + _PART], self.source(part))
                own = slice(*(self.schedule.piece_at(part[[0, -1]]) + np.arange(2)))
                off = misfits(edges[:-1][own], edges[1:][own], series[own], new, self._span)
                kept += [new] * bool((off > allowed[own]).any())
            # The next fit has other nodes, and must not lose what only those of this one saw.
            if kept:
                kept.append(Samples(middles := edges[:-1] + widths / 2, self.source(middles)))
                self._fit(self._samples.joined(*map(np.concatenate, zip(*kept, strict=True))))
        except Grown:
            self._times = np.unique(np.concatenate([self._times, times, edges[:-1] + widths / 2]))
            self._fit(None)
            kept = [self._samples]
        self._found_more = bool(kept)
        return True

    def look(self, width: float) -> None:
        """Scan until a feature of that width, or like any of its own, cannot hide."""
        is_vouched_for = self._sampling.pulse_times is not None
        if self._is_flat and self.source.is_constant():
            return
        while True:
            width = min(width, self.narrowest)
            if self._is_flat and not is_vouched_for and self._scans <= _CLOSER_LOOKS:
                step = self._step / _CLOSER_LOOK
            elif width < _STEPS_TO_SEE * self._step:
                step = min(width / (_STEPS_TO_SEE + 0.5), self._step / 2)
            elif self._found_more and self.narrowest < _STEPS_TO_TRUST * self._step:
                step = self._step / 2
            elif not self._is_train and self.narrowest < _STEPS_IF_UNLIKE * self._step:
                step = min(self.narrowest / (_STEPS_IF_UNLIKE + 1), self._step / 2)
            else:
                break
            is_long = step * _VOUCHED_SCAN * self.source.first_scan < self._span
            if (is_vouched_for and is_long) or not self._scan(step):
                break
        if not (is_vouched_for or self._warned) and (self._is_flat or width < self._step):
            self._warned = True
            seen = (
                "has the same value at every time that was sampled"
                if self._is_flat
                else f"cannot be searched for pulses as short as {width:.2g}, which the model has"
            )
            warn(
                f"A function of time in `{self.source.name}` {seen}. A pulse shorter than "
                f"{self._step:.2g} may be lost. {_REMEDY}",
                AccuracyWarning,
            )

    def least_periodic(self) -> list[tuple[float, int]]:
        """Return where it differs most from itself one span later, and several spans later.

        Each is a time and a number of spans. Later spans are searched less finely.
        """
        count, edges = self.source.first_scan // 2, self.schedule.edges
        middles = (edges[1:] + edges[:-1])[:: len(edges) // _MIDDLES + 1] / 2
        even = self._start + np.arange(_OFFSET, count) * (self._span / count)
        times = np.concatenate([even, middles.repeat(_SPANS)])
        spans = np.append(np.arange(count) % _SPANS, np.tile(np.arange(_SPANS), len(middles))) + 2
        while True:
            with suppress(Grown):
                now, *others = (self.source(times + k * self._span) for k in (0, 1, spans))
                break
        gaps = [abs(values - now).max(axis=1) for values in others]
        first, later = (int(gap.argmax()) for gap in gaps)
        found = (float(times[first]), 1), (float(times[later]), int(spans[later]))
        least = _LOWEST_PEAK * np.ptp(now)
        return [place for place, gap in zip(found, gaps, strict=True) if gap.max() > least]


def look_together(searches: Sequence[Search]) -> None:
    """Look in every function for features as narrow as those of any."""
    width, before = min((search.narrowest for search in searches), default=math.inf), None
    while width != before:
        for search in searches:
            search.look(width)
        before, width = width, min([width, *(search.narrowest for search in searches)])
