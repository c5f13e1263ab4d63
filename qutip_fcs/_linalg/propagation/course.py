"""The way from a first time to a last one, through the pieces of a schedule."""

from typing import NamedTuple

import numpy as np

from qutip_fcs._support.arrays import Array

from .schedule import Schedule


class Course(NamedTuple):
    """A time is a piece and an offset from its edge, so that late pieces keep their digits."""

    #: The schedule's number of the first piece. The others follow it.
    first: int
    #: For each piece, the offsets at which the course enters it and leaves it.
    entries: Array
    exits: Array
    #: For each stop, at which a value is wanted: its piece, counted from `first`, and its offset.
    #: The last stop is the end.
    stop_pieces: Array
    stop_offsets: Array

    @classmethod
    def through(cls, schedule: Schedule, start: float, stops: Array) -> "Course":
        """Return the course from `start` to rising `stops`, which all lie after it."""
        edges = schedule.edges
        first = int(schedule.piece_at(start))
        pieces = edges[1:-1].searchsorted(stops, side="left")
        offsets = stops - edges[pieces]
        exits = edges[first + 1 : pieces[-1] + 2] - edges[first : pieces[-1] + 1]
        entries = np.zeros_like(exits)
        entries[0], exits[-1] = start - edges[first], offsets[-1]
        return cls(first, entries, exits, pieces - first, offsets)

    @property
    def pieces(self) -> slice:
        """The schedule's numbers of the pieces."""
        return slice(self.first, self.first + len(self.exits))

    @property
    def durations(self) -> Array:
        return np.asarray(self.exits - self.entries)

    def part(self, low: int, high: int) -> "Course":
        """Return the pieces from `low` up to `high`, with their stops and one more at their end."""
        stops = slice(*self.stop_pieces.searchsorted([low, high]))
        return Course(
            self.first + low,
            self.entries[low:high],
            self.exits[low:high],
            np.append(self.stop_pieces[stops], high - 1) - low,
            np.append(self.stop_offsets[stops], self.exits[high - 1]),
        )

    def after(self, piece: int, offset: float, passed: int) -> "Course":
        """Return what is left from an offset in a piece on, once so many stops are passed."""
        entries = np.append(offset, self.entries[piece + 1 :])
        stops = self.stop_pieces[passed:] - piece, self.stop_offsets[passed:]
        return Course(self.first + piece, entries, self.exits[piece:], *stops)

    def split(self, piece: int, offset: float) -> tuple["Course", "Course"]:
        """Cut the course inside a piece. The first part gains a stop at its end."""
        low, high = self.stop_pieces.searchsorted([piece, piece + 1])
        passed = int(low + self.stop_offsets[low:high].searchsorted(offset))
        before = Course(
            self.first,
            self.entries[: piece + 1],
            np.append(self.exits[:piece], offset),
            np.append(self.stop_pieces[:passed], piece),
            np.append(self.stop_offsets[:passed], offset),
        )
        return before, self.after(piece, offset, passed)
