"""Estimates what a hierarchy's two truncations cost, by solving neighbouring hierarchies.

Nothing here knows what is counted: `solve` returns any array of results for given equations.
"""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from itertools import pairwise, takewhile
from typing import Any

import numpy as np

from qutip_fcs._support.arrays import EPS, Array
from qutip_fcs._support.errors import FCSError, collected_warnings

from .fidelity import Fidelity
from .model import Equations
from .terminators import superoperator

#: Returns values, and the errors of their solve.
Solve = Callable[[Equations], tuple[Array, Array]]
#: The same, or None if the solve failed.
Found = tuple[Array, Array] | None

# A hierarchy of this many unknowns takes a few hundredths of a second, so it is always solved.
_CHEAP = 2e4
# To settle a doubt, one of the first size is solved; of the second if there is no other way.
_AFFORDABLE, _LAST_RESORT = 6e4, 6e5
# A rough estimate below this relative size leaves no doubt.
_CLEAR = 1e-3
# A hierarchy that is off by more than this share is a poor stand-in for the user's.
_UNLIKE = 0.25
# A stand-in has at most this many thermal poles, which are enough for a few digits.
_MOST_POLES = 6
# A trend is extrapolated with at most this ratio between successive changes.
_SLOWEST = 0.9
# Tiers can act in pairs, so it takes this many changes to show that they shrink.
_TREND = 3


def _deepened(equations: Equations, steps: int) -> Equations:
    """Change the depth, and with it any limit that the user put on a bosonic exponent."""
    exponents = list(equations.exponents)
    for k, exponent in enumerate(exponents):
        if exponent.dim and not exponent.fermionic:
            exponents[k] = copy(exponent)
            exponents[k].dim = max(exponent.dim + steps, min(exponent.dim, 2))
    return equations._replace(exponents=exponents, depth=equations.depth + steps)


def _kind(fidelity: Fidelity) -> bool:
    return fidelity.bath.spectra.fermionic


class Neighbours:
    """The hierarchies near one that is solved. Errors are judged against `sizes`."""

    def __init__(
        self,
        equations: Equations,
        baths: Sequence[Fidelity],
        solve: Solve,
        found: tuple[Array, Array],
        sizes: Array,
    ) -> None:
        self._equations, self._baths, self._solve, self._sizes = equations, baths, solve, sizes
        self._coarse: dict[int | None, Equations] = {None: equations}
        self._found: dict[tuple[int, int | None], Found] = {(0, None): found}
        self._budget = max(_AFFORDABLE, equations.unknowns / 2)

    def _attempt(self, equations: Equations) -> Found:
        try:
            with collected_warnings():
                return self._solve(equations)
        except (FCSError, MemoryError):
            return None

    def _stand_in(self, poles: int | None) -> Equations:
        """Give each bath at most this many thermal poles. None leaves them as they are."""
        if poles not in self._coarse and poles:
            # Baths that are fitted at the same energies err alike, so a small bias survives.
            energies = {
                kind: np.concatenate([f.surroundings for f in self._baths if _kind(f) == kind])
                for kind in set(map(_kind, self._baths))
            }
            self._coarse[poles] = self._with(
                [f.coarse(poles, energies[_kind(f)]) for f in self._baths]
            )
        return self._coarse[poles]

    def _at(self, steps: int, poles: int | None = None) -> Found:
        if (steps, poles) not in self._found:
            self._found[steps, poles] = self._attempt(_deepened(self._stand_in(poles), steps))
        return self._found[steps, poles]

    def _gap(self, a: Found, b: Found) -> Array:
        if a is None or b is None:
            return np.full_like(self._sizes, np.inf)
        return np.asarray(np.maximum(abs(a[0] - b[0]) - a[1] - b[1], 0))

    def _relative(self, errors: Array) -> float:
        return float((errors / self._sizes).max())

    def _with(self, replacements: Sequence[Sequence[Any]]) -> Equations:
        """Give each bath other exponents. One that gets new ones loses its terminator."""
        system, terminators = self._equations.system, {}
        exponents: list[Any] = []
        for fidelity, new in zip(self._baths, replacements, strict=True):
            bath = fidelity.bath
            if delta := self._equations.terminators.get(bath.places[0]):
                if new is bath.exponents:
                    terminators[len(exponents)] = delta
                else:
                    system = system - superoperator(bath, delta)
            exponents += new
        return self._equations._replace(system=system, exponents=exponents, terminators=terminators)

    def exponent_error(self) -> Array:
        """Return the change when every bath is replaced by one that is much closer to thermal."""
        if any(fidelity.flaw for fidelity in self._baths):
            return np.full_like(self._sizes, np.inf)
        references = [fidelity.reference() for fidelity in self._baths]
        if all(new is f.bath.exponents for new, f in zip(references, self._baths, strict=True)):
            return np.zeros_like(self._sizes)
        better, depth = self._with(references), self._equations.depth

        def deepest(budget: float, least: int) -> int:
            fitting = (d for d in range(depth, least, -1) if size(d) <= budget)
            return next(fitting, least)

        def size(d: int) -> float:
            return better._replace(depth=d).unknowns

        def at(d: int) -> Array:
            return self._gap(self._at(d - depth), self._attempt(_deepened(better, d - depth)))

        # The second tier is the first to see the levels' broadening and the tails of the spectra.
        least = 2 if depth > 1 and size(2) <= max(_LAST_RESORT, 2 * self._equations.unknowns) else 1
        rough, fine = deepest(_CHEAP, least), deepest(self._budget, least)
        error = at(rough)
        shallowness = self._relative(self._gap(self._at(0), self._at(rough - depth)))
        if fine > rough and self._relative(error) > _CLEAR and shallowness > _UNLIKE:
            closer = at(fine)
            error = closer if np.isfinite(closer).all() else error
        return error

    def depth_error(self) -> Array:
        """Return the change that the tiers below the last would make."""
        equations = self._equations
        if _deepened(equations, 1).unknowns == equations.unknowns:
            return np.zeros_like(self._sizes)
        if self._size(2) <= _CHEAP and np.isfinite(measured := self._ahead(0, 2)).all():
            return measured
        trend = self._extrapolated(0)
        hint = self._hint() if self._relative(trend) <= _CLEAR else np.zeros_like(trend)
        if self._relative(trend + hint) <= _CLEAR:
            return np.maximum(trend, hint)
        # One tier has no last change to test a stand-in by, so the second is solved in full.
        start = int(equations.depth == 1 and self._size(1) <= _LAST_RESORT)
        known = self._gap(self._at(0), self._at(start))
        for poles, end in self._trials(start):
            if (unlike := self._unlikeness(start, poles)) <= _UNLIKE:
                ahead = self._ahead(start, end, poles)
                if np.isfinite(ahead).all():
                    return known + ahead + unlike * self._relative(ahead) * self._sizes
        return known + np.maximum(self._extrapolated(start), hint)

    def _hint(self) -> Array:
        """Go deeper with any cheap stand-in if there are few tiers: they can agree by chance."""
        if self._equations.depth <= _TREND:
            for poles, end in self._trials(0):
                if self._size(end, poles) > self._budget:
                    break
                alike = self._relative(self._gap(self._at(0), self._at(0, poles))) <= _UNLIKE
                if alike and np.isfinite(ahead := self._ahead(0, end, poles)).all():
                    return ahead
        return np.zeros_like(self._sizes)

    def _size(self, steps: int, poles: int | None = None) -> float:
        return _deepened(self._stand_in(poles), steps).unknowns

    def _ahead(self, start: int, end: int, poles: int | None = None) -> Array:
        """Return the distance to the last result, and its own last change for what follows it."""
        first, before, last = (self._at(steps, poles) for steps in (start, end - 1, end))
        return self._gap(first, last) + (self._gap(before, last) if end > start + 1 else 0.0)

    def _trials(self, start: int) -> Iterator[tuple[int | None, int]]:
        """Yield numbers of thermal poles, and how many tiers to add with them, best first."""
        most = max(len(f.bath.thermal_poles) for f in self._baths)
        counts = [*range(1, min(most, _MOST_POLES + 1)), None]
        # One tier alone can leave no trace, as the third does on the mean through a single level.
        for end, budget in ((2, _CHEAP), (2, self._budget), (start + 1, self._budget)):
            fitting = takewhile(lambda n: self._size(end, n) <= budget, counts)  # noqa: B023
            yield from ((poles, end) for poles in list(fitting)[-1:])
        for poles in takewhile(lambda n: self._size(start + 1, n) <= _LAST_RESORT, counts):
            yield poles, start + 1

    def _unlikeness(self, steps: int, poles: int | None) -> float:
        """Return the share by which a stand-in misses the values, or their last change."""
        tiers = range(max(steps - 1, 1 - self._equations.depth), steps + 1)
        found = [[self._at(k, n) for k in tiers] for n in (None, poles)]
        own, other = (np.array([f[0] for f in row if f is not None]) for row in found)
        if min(len(own), len(other)) < len(tiers):
            return np.inf
        change, imitation = own[-1] - own[0], other[-1] - other[0]
        missed = self._relative(abs(change - imitation)) / max(self._relative(abs(change)), _CLEAR)
        return max(missed, self._relative(abs(own[-1] - other[-1])))

    def _extrapolated(self, steps: int) -> Array:
        """Sum the changes to come as a geometric series, with the slowest of the last ratios."""
        known = range(min(self._equations.depth + steps - 1, _TREND))
        changes = [self._gap(self._at(steps - k), self._at(steps - k - 1)) for k in known]
        if not changes or not np.isfinite(changes).all():
            return np.full_like(self._sizes, np.inf)
        # The first tier makes the whole result.
        sizes = [*map(self._relative, changes), 1.0][:_TREND]
        ratio = min(max(new / max(old, new, EPS) for new, old in pairwise(sizes)), _SLOWEST)
        # The orders take turns to change, so each is given the largest relative change.
        last = max(sizes[0], sizes[1] * ratio) if len(changes) > 1 else sizes[0]
        return self._sizes * last * max(ratio / (1 - ratio), len(changes) < _TREND)
