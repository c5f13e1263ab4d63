"""Estimates what a hierarchy's two truncations cost, by solving neighbouring hierarchies.

Nothing here knows what is counted: `solve` returns any array of results for given equations.
"""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from itertools import pairwise
from typing import Any

import numpy as np

from .._errors import FCSError, collected_warnings
from .._typing import EPS, Array
from .hierarchy import Equations
from .hierarchy_baths import Fidelity
from .hierarchy_terminators import superoperator

#: Returns values, and the errors of their solve.
Solve = Callable[[Equations], tuple[Array, Array]]

# A hierarchy of this many unknowns takes a few hundredths of a second, so it is always solved.
_CHEAP = 2e4
# To settle a doubt, one of the first size is solved; of the second if there is no other way.
_AFFORDABLE, _LAST_RESORT = 6e4, 6e5
# A rough estimate below this relative size leaves no doubt.
_CLEAR = 1e-3
# A shallower hierarchy that is off by more than this is a poor stand-in for the whole.
_UNLIKE = 0.25
# A trend is extrapolated with at most this ratio between successive changes.
_SLOWEST = 0.9


def _deepened(equations: Equations, steps: int) -> Equations:
    """Change the depth, and with it any limit that the user put on a bosonic exponent."""
    exponents = list(equations.exponents)
    for k, exponent in enumerate(exponents):
        if exponent.dim and not exponent.fermionic:
            exponents[k] = copy(exponent)
            exponents[k].dim = max(exponent.dim + steps, min(exponent.dim, 2))
    return equations._replace(exponents=exponents, depth=equations.depth + steps)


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
        self._own: dict[int, tuple[Array, Array] | None] = {0: found}
        self._budget = max(_AFFORDABLE, equations.unknowns / 2)

    def _attempt(self, equations: Equations) -> tuple[Array, Array] | None:
        try:
            with collected_warnings():
                return self._solve(equations)
        except (FCSError, MemoryError):
            return None

    def _at(self, steps: int) -> tuple[Array, Array] | None:
        if steps not in self._own:
            self._own[steps] = self._attempt(_deepened(self._equations, steps))
        return self._own[steps]

    def _gap(self, a: tuple[Array, Array] | None, b: tuple[Array, Array] | None) -> Array:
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
        if any(fidelity.bath.flaw for fidelity in self._baths):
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
        if _deepened(equations, 2).unknowns <= _CHEAP:
            measured = self._ahead([self._at(steps) for steps in range(3)])
            if np.isfinite(measured).all():
                return measured
        trend = self._extrapolated()
        if self._relative(trend) > _CLEAR:
            for measured in self._measurements():
                if np.isfinite(measured).all():
                    return measured
        return trend

    def _ahead(self, results: Sequence[tuple[Array, Array] | None]) -> Array:
        """Return the distance to the last result, and its own last change for what follows it."""
        further = self._gap(results[-1], results[-2]) if len(results) > 2 else 0.0
        return self._gap(results[0], results[-1]) + further

    def _measurements(self) -> Iterator[Array]:
        """Go deeper, with fewer thermal poles if need be: they change the depth's error little."""
        most = max(1, *(len(f.bath.thermal_poles) for f in self._baths))
        coarser = [self._with([f.coarse(n) for f in self._baths]) for n in range(most, 0, -1)]
        # One tier alone can leave no trace, as the third does on the mean through a single level.
        trials = [(equations, 2, _CHEAP) for equations in coarser[: most // 2 + 1]]
        trials += [(equations, steps, self._budget) for steps in (2, 1) for equations in coarser]
        for equations, steps, budget in [*trials, (coarser[-1], 1, _LAST_RESORT)]:
            if _deepened(equations, steps).unknowns > budget:
                continue
            if equations is coarser[0]:
                yield self._ahead([self._at(k) for k in range(steps + 1)])
            else:
                yield self._ahead(
                    [self._attempt(_deepened(equations, k)) for k in range(steps + 1)]
                )

    def _extrapolated(self) -> Array:
        """Sum the changes to come as a geometric series, with the slowest of the last ratios."""
        depth = self._equations.depth
        changes = [self._gap(self._at(-k), self._at(-k - 1)) for k in range(min(depth - 1, 3))]
        if not changes or not np.isfinite(changes).all():
            return np.full_like(self._sizes, np.inf)
        # The first tier makes the whole result.
        sizes = [*map(self._relative, changes), 1.0][:3]
        ratio = min(max(new / max(old, new, EPS) for new, old in pairwise(sizes)), _SLOWEST)
        # The orders take turns to change, so each is given the largest relative change.
        last = max(sizes[0], sizes[1] * ratio)
        return self._sizes * last * ratio / (1 - ratio)
