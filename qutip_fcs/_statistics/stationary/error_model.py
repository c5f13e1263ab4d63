"""How the errors of the states reach the cumulants. Arrays run over a recursion's orders."""

from collections.abc import Mapping

import numpy as np

from qutip_fcs._linalg.precision.wide import Vector, multiply, narrow
from qutip_fcs._linalg.solvers.entrywise import UNDERFLOW, balanced, length, moduli, term_sizes
from qutip_fcs._support.arrays import EPS, Array

from .recursion import Index, Pass, Recursion

# The error may shrink this many times less than the residual does.
_SAFETY = 100
# A residual may favour the slow modes this many times more than a random vector does.
_SLOW_SAFETY = 5
# An entrywise pass may leave a small entry untouched, so that no change shows its error.
_UNTOUCHED_SAFETY = 30
# The tail of a truncated state can keep a source that should vanish at this share of its terms.
_CANCELLED = 1e-4
#: Bounds on rounding are loose, so a relative one above this is replaced by a measurement.
TRUSTED_BOUND = 5e-13

Forcing = Mapping[Index, Vector]


class ErrorModel:
    def __init__(self, recursion: Recursion) -> None:
        self._recursion, self._drazin = recursion, recursion.drazin
        self._readouts = [term.jump.readout for term in recursion.terms]
        self._norms = [length(readout) for readout in self._readouts]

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

    def rounding_of_rates(self, latest: Pass) -> Array:
        """The user's rates are rounded, which shows when opposite jumps nearly cancel."""
        return 2 * EPS * np.array(list(latest.gross.values()))

    def rounding_of_entries(self, latest: Pass) -> Array:
        """Bound the effect of the terms whose entries were rounded one by one."""
        rounded = np.array([term.rounded for term in self._recursion.terms])
        if not rounded.any():
            return np.zeros(len(self._recursion.orders))
        readings = {k: (rounded * self._read(v)).tolist() for k, v in latest.states.items()}
        return EPS * self._through_terms(readings)

    def sensitivity(self, latest: Pass) -> Array:
        """Bound, by norms, the effect of relative errors of size 1 in the entries of L."""
        recursion, magnitudes = self._recursion, self._drazin.generator.magnitudes
        inverse_norm = self._drazin.conditioning.inverse_norm
        lengths = {k: length(narrow(vector)) for k, vector in latest.states.items()}
        local = {k: length(magnitudes * narrow(vector)) for k, vector in latest.states.items()}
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
        response = self._drazin.conditioning.response
        gains, reach = self._read(response), length(response)
        # ...which the jumps hand on to the higher states, however much smaller those are...
        # (Until the passes are entrywise, `change` shows by how much the jumps magnify it.)
        entrywise = bool(stages[self._recursion.zero].backward)
        shares = gains if entrywise else np.minimum(gains, 1).tolist()
        readings, handed, inherited = {}, dict[Index, list[float]](), 0.0
        for k, stage in stages.items():
            residual = stage.residual + (self._reaching(k, handed) if any(k) else 0.0)
            handed[k] = [share * residual for share in shares]
            state = narrow(stage.vector)
            readings[k] = self._read(residual * response + inherited * abs(state))
            # ...and which these inherit as a relative error, unless this state is zero.
            if (hidden := stage.residual * reach) < 0.01 * (size := length(state)):
                inherited = max(inherited, hidden / size)
        slow = self._through_terms(readings) * (_UNTOUCHED_SAFETY if entrywise else 1)
        slow *= _SLOW_SAFETY * 2.0 ** np.minimum([sum(n) for n in self._recursion.orders], 4)
        return np.asarray(left * (change + 0.03 * unsigned) + slow)

    def leak_error(self, latest: Pass) -> Array:
        """Bound the effect of other steady states that rounding has mixed in."""
        lengths = {k: self._drazin.leak * length(narrow(v)) for k, v in latest.states.items()}
        return self._through_terms(
            {k: [x * size for size in self._norms] for k, x in lengths.items()}
        )

    def underflow_error(self, latest: Pass) -> Array:
        """Bound what is lost in entries too small for double precision."""
        reading = [UNDERFLOW * float(readout.sum()) for readout in self._readouts]
        return UNDERFLOW + self._through_terms(dict.fromkeys(latest.stages, reading))

    def last_terms(self, latest: Pass) -> Array:
        """Return the size of the terms that are added up to give each cumulant."""
        generator, readings = self._drazin.generator, {}
        for k, vector in latest.states.items():
            shares = [EPS if t.is_identity and any(k) else 1.0 for t in self._recursion.terms]
            own = self._read(moduli(generator, narrow(vector)))
            readings[k] = [share * x for share, x in zip(shares, own, strict=True)]
        return self._through_terms(readings)

    def has_vanishing_state(self, latest: Pass) -> bool:
        """Tell whether the terms of some source all but cancel, as in a Poisson process."""
        magnitudes = self._drazin.generator.magnitudes
        return any(
            length(magnitudes * narrow(latest.stages[k].vector)) < _CANCELLED * length(terms)
            for k, terms in latest.terms.items()
        )

    def changed_input(self, latest: Pass, rng: np.random.Generator) -> Forcing:
        """Draw a change of a ready-made generator within its rounding."""
        change = self._drazin.generator.perturbation(rng)
        return {k: multiply(change, vector) for k, vector in latest.states.items()}

    def changed_terms(self, size: float, latest: Pass, rng: np.random.Generator) -> Forcing:
        """Draw a change of all the terms of every equation, of this relative size."""
        generator, forcing = self._drazin.generator, {}
        for k, vector in latest.states.items():
            source = latest.terms.get(k, np.zeros(generator.size))
            sizes = term_sizes(generator, narrow(vector), source)
            forcing[k] = balanced(generator, size * sizes * rng.standard_normal(len(sizes)), sizes)
        return dict(forcing)
