"""How the errors of the states reach the cumulants, as derived in ``docs/error-model.md``.

Arrays run over a recursion's orders.
"""

from collections.abc import Mapping

import numpy as np

from qutip_fcs._linalg.precision.wide import Vector, combine, narrow, widen
from qutip_fcs._linalg.solvers.entrywise import (
    UNDERFLOW,
    make_traceless,
    moduli,
    safe_norm,
    term_sizes,
)
from qutip_fcs._support.arrays import EPS, Array

from .recursion import Forcing, Index, Pass, Recursion

# All these numbers were chosen by trial.
# The error may shrink this many times less than the residual does.
_REDUCTION_SAFETY = 100
# A change can be small by chance, so this share of the corrections' unsigned sum is added to it.
_UNSIGNED_SHARE = 0.03
# A residual may favour the slow modes this many times more than a random vector does.
_SLOW_SAFETY = 5
# That factor doubles with each order, up to this one.
_LAST_DOUBLING = 4
# An entrywise pass may leave a small entry untouched, so that no change shows its error.
_UNTOUCHED_SAFETY = 30
# A state with a relative error above this is taken to be zero: later states do not inherit it.
_UNRESOLVED = 0.01
# The tail of a truncated state can keep a source that should vanish at this share of its terms.
_CANCELLED = 1e-4
#: Bounds on rounding are loose, so a relative one above this is replaced by a measurement.
TRUSTED_BOUND = 5e-13
# A generator may accept a larger one, up to this share of `rtol`.
_BOUND_SHARE = 0.01

#: For the state of each order, a size of ``tr J_t x`` for each term t.
_Readings = Mapping[Index, list[float]]


class ErrorModel:
    """The contributions to the error of each cumulant of a pass."""

    def __init__(self, recursion: Recursion) -> None:
        self.recursion, self._drazin = recursion, recursion.drazin
        self._readouts = [term.jump.readout for term in recursion.terms]
        self._readout_norms = [safe_norm(readout) for readout in self._readouts]
        share = _BOUND_SHARE * self._drazin.generator.accepts_loose_bounds
        self.trusted_bound = max(TRUSTED_BOUND, share * self._drazin.settings.rtol)
        self.has_rounded_jumps = any(t.jump.column_errors is not None for t in recursion.terms)

    def _read(self, vector: Vector) -> list[float]:
        """Return ``tr J_t x`` for each term t, in absolute values so that nothing cancels."""
        size = np.abs(narrow(vector))
        return [float(readout @ size) for readout in self._readouts]

    def _unsigned_sum(self, n: Index, readings: _Readings) -> float:
        """Do the sum that gives c_n, with these readings and the moduli of its factors."""
        return sum(
            abs(float(factor)) * readings[k][t]
            for t in range(len(self._readouts))
            for factor, k in self.recursion.sources(n, t)
        )

    def _unsigned_sums(self, readings: _Readings) -> Array:
        return np.array([self._unsigned_sum(n, readings) for n in self.recursion.orders], float)

    def summation_error(self, latest: Pass) -> Array:
        """Bound the rounding of the sums that give the cumulants, if done in double precision."""
        return EPS * self._unsigned_sums({k: self._read(v) for k, v in latest.states.items()})

    def rounding_of_rates(self, latest: Pass) -> Array:
        """Estimate the effect of the rounding of the rates, which shows if opposite jumps cancel.

        A rate is the square of a rounded amplitude, hence the factor 2.
        """
        return 2 * EPS * np.array(list(latest.absolute_traces.values()))

    def rounding_of_entries(self, latest: Pass) -> Array:
        """Bound the effect of the terms whose entries were rounded one by one."""
        rounded = np.array([term.rounded for term in self.recursion.terms])
        if not rounded.any():
            return np.zeros(len(self.recursion.orders))
        readings = {k: (rounded * self._read(v)).tolist() for k, v in latest.states.items()}
        return EPS * self._unsigned_sums(readings)

    def _jump_errors(self, latest: Pass) -> dict[Index, float]:
        """Bound the 1-norm of the error that rounded jumps make in each y_n, per `uncertainty`."""
        if not self.has_rounded_jumps:
            return {}
        columns = [term.jump.column_errors for term in self.recursion.terms]
        readings = {
            k: [0.0 if errors is None else float(errors @ abs(narrow(x))) for errors in columns]
            for k, x in latest.states.items()
        }
        uncertainty = self._drazin.generator.uncertainty
        return {n: self._unsigned_sum(n, readings) / uncertainty for n in self.recursion.orders}

    def sensitivity(self, latest: Pass) -> Array:
        """Bound, by norms and to first order, the effect of relative errors of 1 in the entries."""
        recursion, magnitudes = self.recursion, self._drazin.generator.magnitudes
        inverse_norm, zero = self._drazin.conditioning.inverse_norm, recursion.zero
        norms = {k: safe_norm(narrow(vector)) for k, vector in latest.states.items()}
        residuals = {
            k: safe_norm(magnitudes * narrow(vector)) for k, vector in latest.states.items()
        }
        state_errors = {zero: inverse_norm * residuals[zero]}
        readings = {zero: [size * state_errors[zero] for size in self._readout_norms]}
        bounds: dict[Index, float] = {}
        jump_errors = self._jump_errors(latest)
        for n in recursion.orders:
            # The term m = n below carries the jumps' error into the source too.
            bounds[n] = self._unsigned_sum(n, readings) + jump_errors.get(n, 0.0)
            if n in norms:
                inherited = sum(
                    c * (bounds[m] * norms[k] + abs(float(latest.cumulants[m])) * state_errors[k])
                    for m, k, c in recursion.splits[n]
                )
                state_errors[n] = inverse_norm * (residuals[n] + inherited)
                readings[n] = [size * state_errors[n] for size in self._readout_norms]
        return np.array(list(bounds.values()), float)

    def solver_error(self, latest: Pass, change: Array) -> Array:
        """Estimate the error that a double-double pass left, given its change of the cumulants."""
        stages = latest.stages
        contraction = min(1.0, _REDUCTION_SAFETY * max(s.reduction for s in stages.values()))
        unsigned = self._unsigned_sums({k: self._read(s.correction) for k, s in stages.items()})
        remainder = contraction * (change + _UNSIGNED_SHARE * unsigned)
        return np.asarray(remainder + self._slow_mode_error(latest))

    def _slow_mode_error(self, latest: Pass) -> Array:
        """Estimate the effect of the final residuals, as if they were random vectors.

        An error along a slow mode leaves so small a residual that a pass may not correct it.
        """
        stages, response = latest.stages, self._drazin.conditioning.response
        response_norm = safe_norm(response)
        # The residual that each jump makes of a unit residual in a lower state. It is capped until
        # the passes are entrywise, as until then a magnified error shows in the change itself.
        gains = self._read(response)
        entrywise = bool(stages[self.recursion.zero].backward_error)
        if not entrywise:
            gains = np.minimum(gains, 1).tolist()
        readings, propagated, relative_error = {}, dict[Index, list[float]](), 0.0
        for k, stage in stages.items():
            residual = stage.residual + (self._unsigned_sum(k, propagated) if any(k) else 0.0)
            propagated[k] = [gain * residual for gain in gains]
            state = narrow(stage.vector)
            readings[k] = self._read(residual * response + relative_error * abs(state))
            # Later states are built from this one, and so inherit its relative error.
            state_error, state_norm = stage.residual * response_norm, safe_norm(state)
            if state_error < _UNRESOLVED * state_norm:
                relative_error = max(relative_error, state_error / state_norm)
        error = self._unsigned_sums(readings) * (_UNTOUCHED_SAFETY if entrywise else 1)
        doublings = np.minimum([sum(n) for n in self.recursion.orders], _LAST_DOUBLING)
        error *= _SLOW_SAFETY * 2.0**doublings
        return error

    def admixture_error(self, latest: Pass) -> Array:
        """Bound the effect of other steady states that rounding has mixed in."""
        errors = {
            k: self._drazin.admixture * safe_norm(narrow(v)) for k, v in latest.states.items()
        }
        return self._unsigned_sums(
            {k: [error * size for size in self._readout_norms] for k, error in errors.items()}
        )

    def underflow_error(self, latest: Pass) -> Array:
        """Bound what is lost in entries too small for double precision."""
        reading = [UNDERFLOW * float(readout.sum()) for readout in self._readouts]
        return UNDERFLOW + self._unsigned_sums(dict.fromkeys(latest.stages, reading))

    def term_scale(self, latest: Pass) -> Array:
        """Return the size of the terms that are added up to give each cumulant."""
        generator, readings = self._drazin.generator, {}
        for k, vector in latest.states.items():
            # The identity reads the trace, which is zero by construction for all higher states.
            shares = [EPS if t.is_identity and any(k) else 1.0 for t in self.recursion.terms]
            own = self._read(moduli(generator, narrow(vector)))
            readings[k] = [share * x for share, x in zip(shares, own, strict=True)]
        return self._unsigned_sums(readings)

    def has_vanishing_state(self, latest: Pass) -> bool:
        """Tell whether the terms of some source all but cancel, as in a Poisson process."""
        magnitudes = self._drazin.generator.magnitudes
        return any(
            safe_norm(magnitudes * narrow(latest.stages[k].vector)) < _CANCELLED * safe_norm(terms)
            for k, terms in latest.source_terms.items()
        )

    def perturbed_input(self, latest: Pass, rng: np.random.Generator) -> Forcing:
        """Draw a change of a ready-made generator, and of its jumps, within their rounding."""
        change, states = self._drazin.generator.perturbation(rng), latest.states
        sources = {k: change(widen(vector)) for k, vector in states.items()}
        if not self.has_rounded_jumps:
            return Forcing(sources, {})
        recursion, seed = self.recursion, int(rng.integers(np.iinfo(np.int32).max))
        changes = [term.jump.entry_rounding(seed) for term in recursion.terms]
        parts = {
            n: [
                (factor * share, part(states[k]))
                for t, terms in enumerate(changes)
                for share, part in terms
                for factor, k in recursion.sources(n, t)
            ]
            for n in recursion.orders
        }
        return Forcing(sources, {n: combine(terms) for n, terms in parts.items() if terms})

    def perturbed_terms(self, size: float, latest: Pass, rng: np.random.Generator) -> Forcing:
        """Draw a change of all the terms of every equation, of this relative size."""
        generator, forcing = self._drazin.generator, {}
        for k, vector in latest.states.items():
            source = latest.source_terms.get(k, np.zeros(generator.size))
            sizes = term_sizes(generator, narrow(vector), source)
            forcing[k] = make_traceless(
                generator, size * sizes * rng.standard_normal(len(sizes)), sizes
            )
        return Forcing(forcing, {})
