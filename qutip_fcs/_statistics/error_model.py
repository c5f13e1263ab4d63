"""How the errors of the states reach the cumulants. Arrays run over a recursion's orders."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from .._linalg.operator import norm
from .._linalg.wide import Vector, multiply, narrow
from .._typing import EPS, Array
from .recursion import Index, Pass, Recursion

# The error may shrink this many times less than the residual does.
_SAFETY = 100
# A residual may favour the slow modes this many times more than a random vector does.
_SLOW_SAFETY = 5


class ErrorModel:
    def __init__(self, recursion: Recursion) -> None:
        self._recursion, self._drazin = recursion, recursion.drazin
        self._readouts = [term.jump.readout for term in recursion.terms]
        self._norms = [norm(readout) for readout in self._readouts]

    def _read(self, vector: Vector) -> list[float]:
        """Return what each term reads from a vector, with nothing allowed to cancel."""
        size = np.abs(narrow(vector))
        return [float(readout @ size) for readout in self._readouts]

    def _reaching(self, n: Index, readings: Mapping[Index, list[float]]) -> float:
        return sum(
            abs(float(factor)) * readings[k][t]
            for t in range(len(self._readouts))
            for factor, k in self._recursion.sources(n, t)
        )

    def _through_terms(self, readings: Mapping[Index, list[float]]) -> Array:
        """Bound the effect on each cumulant, given what each term reads from each state."""
        return np.array([self._reaching(n, readings) for n in self._recursion.orders], float)

    def summing_error(self, latest: Pass) -> Array:
        """Bound the rounding of the last sums, when they are done in double precision."""
        return EPS * self._through_terms({k: self._read(v) for k, v in latest.states.items()})

    def sensitivity(self, latest: Pass) -> Array:
        """Bound, by norms, the effect of relative errors of size 1 in the entries of L."""
        recursion, magnitudes = self._recursion, self._drazin.generator.magnitudes
        inverse_norm = self._drazin.conditioning.inverse_norm
        lengths = {k: norm(narrow(vector)) for k, vector in latest.states.items()}
        local = {k: norm(magnitudes * narrow(vector)) for k, vector in latest.states.items()}
        states = {recursion.zero: inverse_norm * local[recursion.zero]}
        readings = {recursion.zero: [size * states[recursion.zero] for size in self._norms]}
        bounds: dict[Index, float] = {}
        for n in recursion.orders:
            bounds[n] = self._reaching(n, readings)
            if n in lengths:
                inherited = sum(
                    c * (bounds[m] * lengths[k] + abs(float(latest.cumulants[m])) * states[k])
                    for m, k, c in recursion.splits[n]
                )
                states[n] = inverse_norm * (local[n] + inherited)
                readings[n] = [size * states[n] for size in self._norms]
        return np.array(list(bounds.values()), float)

    def solver_error(self, latest: Pass, change: Array) -> Array:
        """Estimate what a double-double pass left, from what it changed."""
        stages = latest.stages
        left = min(1.0, _SAFETY * max(stage.reduction for stage in stages.values()))
        # `change` can be small by chance. Absolute values cannot cancel like that.
        unsigned = self._through_terms({k: self._read(s.correction) for k, s in stages.items()})
        # A residual that looks harmless may hide an error in the slow modes...
        response, readings, inherited = self._drazin.conditioning.response, {}, 0.0
        for k, stage in stages.items():
            state = narrow(stage.vector)
            readings[k] = self._read(stage.residual * response + inherited * abs(state))
            # ...which the higher states inherit as a relative error, unless this one is zero.
            if (hidden := stage.residual * norm(response)) < 0.01 * norm(state):
                inherited = max(inherited, hidden / norm(state))
        slow = self._through_terms(readings)
        slow *= _SLOW_SAFETY * 2.0 ** np.minimum([sum(n) for n in self._recursion.orders], 4)
        return np.asarray(left * (change + 0.03 * unsigned) + slow)

    def input_error(self, number: int, latest: Pass, harmless: Array) -> Array:
        """Measure the effect of random changes of a ready-made generator within its rounding."""
        rng, largest = np.random.default_rng(2008), np.zeros_like(harmless)
        # One sample can be small by chance, so more are drawn unless it is far too small to matter.
        for _ in range(3):
            change = self._drazin.generator.perturbation(rng)
            shaken = self._recursion.run(number, latest.states, 1e-3, partial(multiply, change))
            largest = np.maximum(largest, abs(shaken.values - latest.values))
            if (largest <= 0.1 * harmless).all():
                break
        return 4 * largest

    def leak_error(self, latest: Pass) -> Array:
        """Bound the effect of other steady states that rounding has mixed in."""
        lengths = {k: self._drazin.leak * norm(narrow(v)) for k, v in latest.states.items()}
        return self._through_terms(
            {k: [x * size for size in self._norms] for k, x in lengths.items()}
        )

    def natural_sizes(self, latest: Pass) -> Array:
        """Return how large each cumulant would be if nothing made it vanish."""
        recursion, values = self._recursion, abs(latest.values)
        steady = self._read(latest.states[recursion.zero])
        # In a dark state nothing is counted at all, and only the model's own rates are left.
        steady = [
            x + t.idle * n for x, t, n in zip(steady, recursion.terms, self._norms, strict=True)
        ]
        nothing = dict.fromkeys(latest.stages, [0.0] * len(steady))
        sizes = self._through_terms(nothing | {recursion.zero: steady})
        degrees = np.array([sum(n) for n in recursion.orders])
        last = before = 0.0
        for degree in range(1, degrees[-1] + 1):
            here = degrees == degree
            own = float(max(sizes[here].max(), values[here].max()))
            sizes[here] = np.maximum(sizes[here], last * max(1.0, last / before if before else 1.0))
            before, last = last, own
        return sizes
