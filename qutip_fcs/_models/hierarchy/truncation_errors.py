"""Estimates what a hierarchy's two truncations cost, from the results of its neighbours."""

from collections.abc import Iterator
from itertools import pairwise, takewhile

import numpy as np

from qutip_fcs._support.arrays import EPS, Array

from .neighbours import Found, Neighbours, Poles, Spanning

# A hierarchy of this many unknowns takes a few hundredths of a second, so it is always solved.
_CHEAP = 2e4
# One of the first size is solved if a rough estimate is not negligible, and one of the second if
# there is no other way. Both were chosen by trial, to keep the checks within seconds.
_AFFORDABLE, _LAST_RESORT = 6e4, 6e5
# A rough estimate below this relative size is a tenth of what warns, and is not refined.
_NEGLIGIBLE = 1e-3
# A hierarchy that is off by more than this share is a poor surrogate for the user's. By trial.
_MISMATCH = 0.25
# A surrogate has at most this many thermal poles, which are enough for a few digits.
_MOST_POLES = 6
# Surrogates that reach across the bands are tried with the accuracy of these numbers of Padé terms.
_SPANNING_TERMS = (2, 4, 6, 8)
# A trend is extrapolated with at most this ratio between successive changes, to keep it finite.
_SLOWEST = 0.9
# Tiers can act in pairs, so it takes this many changes to show that they shrink.
_TREND = 3


class TruncationErrors:
    """The errors of one `part` of the neighbours' results. They are judged against `sizes`."""

    def __init__(self, neighbours: Neighbours, part: slice, sizes: Array) -> None:
        self._neighbours, self._part, self._sizes = neighbours, part, sizes
        self._equations, self._baths = neighbours.equations, neighbours.baths
        self._size = neighbours.size
        self._budget = max(_AFFORDABLE, self._equations.unknowns / 2)

    def _own(self, found: Found) -> Found:
        return None if found is None else (found[0][self._part], found[1][self._part])

    def _at(self, steps: int, poles: Poles = None) -> Found:
        return self._own(self._neighbours.at(steps, poles))

    def _difference(self, a: Found, b: Found) -> Array:
        """Return the part of it that the errors of the two solves do not explain."""
        if a is None or b is None:
            return np.full_like(self._sizes, np.inf)
        return np.asarray(np.maximum(abs(a[0] - b[0]) - a[1] - b[1], 0))

    def _relative(self, errors: Array) -> float:
        return float((errors / self._sizes).max())

    @property
    def _has_second_tier(self) -> bool:
        """The reference's is the first to see the levels' broadening and the spectra's tails."""
        better, budget = self._neighbours.reference, max(_LAST_RESORT, 2 * self._equations.unknowns)
        return better is not None and better._replace(depth=2).unknowns <= budget

    @property
    def _is_wide(self) -> bool:
        return any(fidelity.bath.is_wide for fidelity in self._baths)

    @property
    def misses_tails(self) -> bool:
        """Tell whether the estimates leave out the part of a band beyond its last pole."""
        return self._is_wide and not self._has_second_tier

    def exponent_error(self) -> Array:
        """Return the change when every bath is replaced by one that is much closer to thermal."""
        if any(fidelity.flaw for fidelity in self._baths):
            return np.full_like(self._sizes, np.inf)
        better, depth = self._neighbours.reference, self._equations.depth
        if better is None:
            return np.zeros_like(self._sizes)

        def deepest(budget: float, least: int) -> int:
            fitting = (d for d in range(depth, least, -1) if size(d) <= budget)
            return next(fitting, least)

        def size(d: int) -> float:
            return self._neighbours.effort(better._replace(depth=d))

        def at(d: int) -> Array:
            own = self._at(d - depth)
            return self._difference(own, self._own(self._neighbours.reference_at(d - depth)))

        least = 2 if depth > 1 and self._has_second_tier else 1
        budget = max(self._budget, self._neighbours.effort(self._equations) / 2)
        rough, fine = deepest(_CHEAP, least), deepest(budget, least)
        error = at(rough)
        cost_of_rough = self._relative(self._difference(self._at(0), self._at(rough - depth)))
        if fine > rough and self._relative(error) > _NEGLIGIBLE and cost_of_rough > _MISMATCH:
            closer = at(fine)
            error = closer if np.isfinite(closer).all() else error
        return error

    def depth_error(self) -> Array:
        """Return the change that the tiers below the last would make."""
        error = self._depth_error_of_expansion()
        if self._equations.depth == 1 and self._is_wide and self._has_second_tier:
            # A second tier with the user's exponents misses most of the band.
            first, second = (self._own(self._neighbours.reference_at(steps)) for steps in (0, 1))
            error = np.maximum(error, self._difference(first, second))
        return error

    def _depth_error_of_expansion(self) -> Array:
        equations = self._equations
        if self._size(1) == equations.unknowns:
            return np.zeros_like(self._sizes)
        if self._size(2) <= _CHEAP and np.isfinite(measured := self._deeper_change(0, 2)).all():
            return measured
        trend = self._extrapolated(0)
        probed = self._probe() if self._relative(trend) <= _NEGLIGIBLE else np.zeros_like(trend)
        if self._relative(trend + probed) <= _NEGLIGIBLE:
            return np.maximum(trend, probed)
        # One tier has no last change to test a surrogate by, so the second is solved in full.
        start = int(equations.depth == 1 and self._size(1) <= _LAST_RESORT)
        known = self._difference(self._at(0), self._at(start))
        for poles, end in self._trials(start):
            if (mismatch := self._mismatch(start, poles)) <= _MISMATCH:
                change = self._deeper_change(start, end, poles)
                if np.isfinite(change).all():
                    return known + change + mismatch * self._relative(change) * self._sizes
        return known + np.maximum(self._extrapolated(start), probed)

    def _probe(self) -> Array:
        """Go deeper with any cheap surrogate if there are few tiers: they can agree by chance."""
        if self._equations.depth <= _TREND:
            for poles, end in self._trials(0):
                if self._size(end, poles) > self._budget:
                    break
                if self._relative(self._difference(self._at(0), self._at(0, poles))) > _MISMATCH:
                    continue
                if np.isfinite(change := self._deeper_change(0, end, poles)).all():
                    return change
        return np.zeros_like(self._sizes)

    def _deeper_change(self, start: int, end: int, poles: Poles = None) -> Array:
        """Return the distance to the last result, and its own last change for what follows it."""
        first, before, last = (self._at(steps, poles) for steps in (start, end - 1, end))
        beyond = self._difference(before, last) if end > start + 1 else 0.0
        return self._difference(first, last) + beyond

    def _trials(self, start: int) -> Iterator[tuple[Poles, int]]:
        """Yield numbers of thermal poles, and how many tiers to add with them, best first."""
        most = max(len(f.bath.thermal_poles) for f in self._baths)
        counts: list[Poles] = [*range(1, min(most, _MOST_POLES + 1)), None]
        # One tier alone can leave no trace, as the third does on the mean through a single level.
        for end, budget in ((2, _CHEAP), (2, self._budget), (start + 1, self._budget)):
            fitting = takewhile(lambda n: self._size(end, n) <= budget, counts)  # noqa: B023
            yield from ((poles, end) for poles in list(fitting)[-1:])
        for poles in takewhile(lambda n: self._size(start + 1, n) <= _LAST_RESORT, counts):
            yield poles, start + 1
        # A few poles near the system's energies miss the tails of a band, where heat is carried.
        for poles in map(Spanning, _SPANNING_TERMS):
            if self._size(start + 1, poles) > _LAST_RESORT:
                break
            if self._size(0, poles) < self._size(0):
                yield poles, 2 if self._size(2, poles) <= self._budget else start + 1

    def _mismatch(self, steps: int, poles: Poles) -> float:
        """Return the share by which a surrogate misses the values, or their last change."""
        tiers = range(max(steps - 1, 1 - self._equations.depth), steps + 1)
        found = [[self._at(k, n) for k in tiers] for n in (None, poles)]
        own, other = (np.array([f[0] for f in row if f is not None]) for row in found)
        if min(len(own), len(other)) < len(tiers):
            return np.inf
        change, other_change = own[-1] - own[0], other[-1] - other[0]
        size = max(self._relative(abs(change)), _NEGLIGIBLE)
        missed = self._relative(abs(change - other_change)) / size
        return max(missed, self._relative(abs(own[-1] - other[-1])))

    def _extrapolated(self, steps: int) -> Array:
        """Sum the changes to come as a geometric series, with the slowest of the last ratios."""
        known = range(min(self._equations.depth + steps - 1, _TREND))
        changes = [self._difference(self._at(steps - k), self._at(steps - k - 1)) for k in known]
        if not changes or not np.isfinite(changes).all():
            return np.full_like(self._sizes, np.inf)
        # The first tier gives the whole result, so its relative change is 1.
        sizes = [*map(self._relative, changes), 1.0][:_TREND]
        ratio = min(max(new / max(old, new, EPS) for new, old in pairwise(sizes)), _SLOWEST)
        # The orders take turns to change, so each is given the largest relative change.
        last = max(sizes[0], sizes[1] * ratio) if len(changes) > 1 else sizes[0]
        return self._sizes * last * max(ratio / (1 - ratio), len(changes) < _TREND)
