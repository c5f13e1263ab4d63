"""Real functions of time, as Chebyshev series on common pieces."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev

from qutip_fcs._support.arrays import Array


@dataclass(frozen=True, eq=False)
class Schedule:
    """Each function is a *signal*. It is smooth within a piece, and may jump at an edge."""

    #: Strictly rising times, from the start of the span to its end.
    edges: Array
    #: By piece, signal and degree. A constant has exact zeros after its first term.
    series: Array
    #: By piece and signal: how far the series may be from the function that it stands for.
    errors: Array

    @classmethod
    def empty(cls, start: float, end: float) -> "Schedule":
        """Return the schedule of a constant model."""
        return cls(np.array([start, end], float), np.zeros((1, 0, 1)), np.zeros((1, 0)))

    @classmethod
    def joined(cls, parts: Sequence["Schedule"]) -> "Schedule":
        """Put the signals of schedules with one span side by side, in their order."""
        if len(parts) == 1:
            return parts[0]
        edges = np.unique(np.concatenate([part.edges for part in parts]))
        parts = [part.split_at(edges) for part in parts]
        terms = max(part.series.shape[2] for part in parts)
        series, first = np.zeros((len(edges) - 1, sum(p.signals for p in parts), terms)), 0
        for part in parts:
            series[:, first : first + part.signals, : part.series.shape[2]] = part.series
            first += part.signals
        return cls(edges, series, np.hstack([part.errors for part in parts]))

    @property
    def signals(self) -> int:
        return int(self.series.shape[1])

    @property
    def span(self) -> tuple[float, float]:
        return float(self.edges[0]), float(self.edges[-1])

    @cached_property
    def degrees(self) -> Array:
        """The highest degree on each piece: 0 where all the signals are constant."""
        used = self.series.any(axis=1)
        return np.asarray((used * np.arange(used.shape[1])).max(axis=1))

    @cached_property
    def bounds(self) -> Array:
        """By piece and signal: no value is larger in size."""
        return np.asarray(abs(self.series).sum(axis=2))

    def piece_at(self, times: Array | float) -> Array:
        """Return the piece that goes on from each time; the last one at the end."""
        return np.asarray(self.edges[1:-1].searchsorted(times, side="right"))

    def within(self, pieces: Array | int, shares: Array) -> Array:
        """Return the signals, on a new last axis, at shares from 0 to 1 of the given pieces."""
        series = np.moveaxis(self.series[pieces], -1, 0)
        return np.asarray(chebyshev.chebval(2 * shares[..., None] - 1, series, tensor=False))

    def __call__(self, times: Array) -> Array:
        """Return the signals at the given times, on a new last axis."""
        pieces = self.piece_at(times)
        starts, ends = self.edges[pieces], self.edges[pieces + 1]
        return self.within(pieces, (times - starts) / (ends - starts))

    def split_at(self, edges: Array) -> "Schedule":
        """Return the same signals on edges that include its own."""
        if len(edges) == len(self.edges):
            return self
        parents, terms = self.piece_at(edges[:-1]), self.series.shape[2]
        series, starts = self.series[parents], self.edges[parents]
        widths = self.edges[parents + 1] - starts
        changed = np.flatnonzero((np.diff(edges) < widths) & (self.degrees[parents] > 0))
        if len(changed):
            nodes = chebyshev.chebpts1(terms)
            offsets = (edges[:-1] - starts)[changed, None]
            offsets = offsets + np.diff(edges)[changed, None] * (nodes + 1) / 2
            # The constant term is carried over apart, so that its rounding touches no other.
            series[changed, :, 0] = 0
            varying = np.moveaxis(series[changed], -1, 0)[:, :, :, None]
            places = (2 * offsets / widths[changed, None] - 1)[:, None]
            values = chebyshev.chebval(places, varying, tensor=False)
            found = values @ np.linalg.inv(chebyshev.chebvander(nodes, terms - 1)).T
            found[:, :, 0] += self.series[parents[changed], :, 0]
            series[changed] = found * (
                np.arange(terms) <= self.degrees[parents[changed], None, None]
            )
        return Schedule(edges, series, self.errors[parents])

    def perturbed(self, rng: np.random.Generator) -> "Schedule":
        """Return signals that are changed at random, within their errors."""
        if not self.errors.any():
            return self
        used = np.arange(self.series.shape[2]) <= self.degrees[:, None, None]
        # The errors of a fit can repeat from piece to piece, so they are not left to average out.
        change = rng.choice([-1.0, 1.0], self.series.shape[1:]) / (1 + np.arange(used.shape[2]))
        return Schedule(
            self.edges, self.series + used * change * self.errors[..., None], self.errors
        )
