"""The two-time correlation function of a current, and g2."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from qutip_fcs._linalg.operators.operator import Generator
from qutip_fcs._linalg.precision.wide import narrow
from qutip_fcs._linalg.steady_state.drazin import Drazin
from qutip_fcs._linalg.time_domain.evolution import Evolution, reading, trace_norm
from qutip_fcs._linalg.time_domain.exponential import evolve
from qutip_fcs._statistics.counters import Counter, Signal, check_squares
from qutip_fcs._statistics.tolerance import ZERO, Estimated
from qutip_fcs._support.arrays import EPS, Array

from .cumulants import refuse_homodyne
from .curves import STATE_SHARE, Curves, Found
from .detection import Detection, Steady, is_zero, normalised, rounded_anew


class _TwoTimes(Curves, ABC):
    def __init__(self, drazin: Drazin, counters: Sequence[Counter], taulist: Array) -> None:
        super().__init__(drazin, abs(taulist))
        self.signal, self._taulist = Signal(drazin.generator, counters), taulist

    def estimated(self, what: str) -> Estimated:
        """Return the curve, and warn if it misses `rtol`; `what` names a point of it."""
        found = self.run(try_rough=True)
        self.warn(what, self._taulist, found)
        return Estimated(found.values, found.errors + found.of_input)

    def detection(self, steady: Steady) -> Detection:
        return Detection(self.drazin.generator, self.signal, steady)

    @abstractmethod
    def _curve(self, generator: Generator, seen: Detection) -> Found: ...

    def compute(self, steady: Steady, seed: int | None) -> Found:
        drazin, seen = self.drazin, self.detection(steady)
        if drazin.leak:
            terms = abs(float(seen.mean)) + seen.gain
            drazin.check_source(seen.fluctuation, terms)
        return self._curve(rounded_anew(drazin.generator, seed), seen)


class _Correlation(_TwoTimes):
    def __init__(self, drazin: Drazin, counters: Sequence[Counter], taulist: Array) -> None:
        super().__init__(drazin, counters, taulist)
        self._homodyne = any(counter.homodyne for counter in counters)

    def _rounding(self, seen: Detection) -> float:
        """Return the size below which the curve is zero, as far as the inputs can say."""
        if not self._homodyne:
            return 0.0
        terms = float(self.signal.readout @ abs(narrow(seen.after))) + seen.gross**2
        # The quadratures of the vacuum have no terms at all, beside their white noise.
        return ZERO * max(terms, EPS**2 * seen.gain**2)

    def _floor(self, seen: Detection) -> float:
        if not self._homodyne:
            return seen.gross**2
        return max(abs(float(reading(seen.readout, seen.fluctuation))), self._rounding(seen))

    def _bound(self, seen: Detection) -> float:
        """Bound the curve at all times."""
        return seen.gain * (
            trace_norm(self.drazin.generator, narrow(seen.fluctuation)) + seen.error
        )

    def accurate(self, steady: Steady) -> bool:
        seen = self.detection(steady)
        goal = STATE_SHARE * self.rtol * self._floor(seen)
        return seen.gain * seen.error <= goal or self._bound(seen) <= self._rounding(seen)

    def _curve(self, generator: Generator, seen: Detection) -> Found:
        floor, x, bound = self._floor(seen), seen.fluctuation, self._bound(seen)
        dark = not self._homodyne and is_zero(seen.gross, seen.mean_error)
        if dark or not floor or bound <= self._rounding(seen):
            zeros = np.zeros(len(self.times))
            return Found(zeros, zeros + bound, zeros + np.inf, zeros)
        evolution = Evolution(
            generator,
            seen.readout,
            seen.gain,
            start=x,
            decaying=x,
            limit=0.0,
            doubt=seen.doubt,
            blur=seen.blur,
            absorbing=False,
            floor=floor,
            rtol=self.rtol,
            overall=self._homodyne,
            lifetime=self.drazin.conditioning.inverse_norm,
        )
        curve = evolve(evolution, self.drazin.settings, self.times)
        # The products of weights and efficiencies are rounded.
        errors, sizes = curve.errors + 2 * EPS * abs(curve.values), evolution.sizes(curve)
        if (abs(curve.values) + errors <= self._rounding(seen)).all():
            errors, sizes = errors + abs(curve.values), sizes + np.inf
        moved = seen.gain * self.detection(self.with_input_error(seen.steady)).error
        return Found(curve.values, errors, sizes, moved + self.input_drift(evolution))


class _G2(_TwoTimes):
    def accurate(self, steady: Steady) -> bool:
        seen = self.detection(steady)
        if not seen.mean:
            return not (seen.error or seen.mean_error)
        mean = abs(float(seen.mean))
        # Users read the digits of a small g2(0), although the tolerance does not ask for them.
        first = abs(float(reading(seen.readout, normalised(seen.after, seen.mean)))) / mean
        goal = STATE_SHARE * self.rtol * max(min(first or 1.0, 1.0), EPS) * mean
        return seen.gain * (seen.error / mean) + seen.mean_error <= goal

    def check(self, steady: Steady) -> None:
        self.require_mean(self.signal, steady, "current", "g2")

    def _curve(self, generator: Generator, seen: Detection) -> Found:
        mean = float(seen.mean)
        evolution = Evolution(
            generator,
            seen.readout,
            seen.gain,
            start=normalised(seen.after, seen.mean),
            decaying=normalised(seen.fluctuation, seen.mean),
            limit=mean,
            doubt=seen.doubt / mean,
            blur=seen.blur / abs(mean),
            absorbing=False,
            floor=abs(mean),
            rtol=self.rtol,
            overall=False,
            lifetime=self.drazin.conditioning.inverse_norm,
        )
        curve = evolve(evolution, self.drazin.settings, self.times)
        values = curve.values / mean
        factor = (1 + 2 * abs(values)) / abs(mean)
        errors = curve.errors / abs(mean) + factor * seen.mean_error
        errors += 2 * EPS * seen.gross / abs(mean) * abs(values)
        moved = self.detection(self.with_input_error(seen.steady))
        shift = seen.gain * (moved.error / abs(mean)) + self.input_drift(evolution)
        sizes = np.maximum(abs(values), 1.0)
        return Found(values, errors, sizes, shift / abs(mean) + factor * moved.mean_error)


def correlation(drazin: Drazin, counters: Sequence[Counter], taulist: Array) -> Estimated:
    """Return <δI(τ) δI(0)> without its δ term."""
    check_squares(counters, "correlation")
    return _Correlation(drazin, counters, taulist).estimated("The correlation at τ = {}")


def g2(drazin: Drazin, counters: Sequence[Counter], taulist: Array) -> Estimated:
    refuse_homodyne(counters, "g2")
    return _G2(drazin, counters, taulist).estimated("g2 at τ = {}")
