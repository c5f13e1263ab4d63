"""The two-time correlation function of a current, and g2."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from qutip_fcs._linalg.operators.operator import Generator
from qutip_fcs._linalg.precision.wide import narrow
from qutip_fcs._linalg.steady_state.drazin import Drazin
from qutip_fcs._linalg.time_domain.evolution import Evolution, inner_product, trace_norm
from qutip_fcs._linalg.time_domain.exponential import evolve
from qutip_fcs._statistics.counters import Counter, Signal, check_squares
from qutip_fcs._statistics.tolerance import RELATIVE_ZERO, Estimated
from qutip_fcs._support.arrays import EPS, Array

from .cumulants import refuse_homodyne
from .curves import STATE_SHARE, CurveEstimate, CurveStatistic
from .detection import Detection, StateEstimate, is_zero, normalised, perturbed_generator


class _TwoTimeStatistic(CurveStatistic, ABC):
    """A statistic of the signal at two times, by the quantum regression theorem."""

    def __init__(self, drazin: Drazin, counters: Sequence[Counter], taulist: Array) -> None:
        super().__init__(drazin, abs(taulist))
        self.signal, self._taulist = Signal(drazin.generator, counters), taulist

    def estimated(self, what: str) -> Estimated:
        """Return the curve, and warn if it misses `rtol`; `what` names a point of it."""
        estimate = self.run(try_rough=True)
        self.warn(what, self._taulist, estimate)
        return Estimated(estimate.values, estimate.errors + estimate.input_errors)

    def detection(self, steady: StateEstimate) -> Detection:
        return Detection(self.drazin.generator, self.signal, steady)

    @abstractmethod
    def _curve(self, generator: Generator, detection: Detection) -> CurveEstimate: ...

    def compute(self, steady: StateEstimate, seed: int | None) -> CurveEstimate:
        drazin, detection = self.drazin, self.detection(steady)
        if drazin.admixture:
            terms = abs(float(detection.mean)) + detection.readout_norm
            drazin.check_source(detection.fluctuation, terms)
        return self._curve(perturbed_generator(drazin.generator, seed), detection)


class _Correlation(_TwoTimeStatistic):
    def __init__(self, drazin: Drazin, counters: Sequence[Counter], taulist: Array) -> None:
        super().__init__(drazin, counters, taulist)
        self._homodyne = any(counter.homodyne for counter in counters)

    def _zero_threshold(self, detection: Detection) -> float:
        """Return the size below which the curve is zero within the rounding of the inputs."""
        if not self._homodyne:
            return 0.0
        terms = float(self.signal.readout @ abs(narrow(detection.after))) + detection.gross_mean**2
        # In the vacuum the terms are zero, so the white noise sets the scale.
        return RELATIVE_ZERO * max(terms, EPS**2 * detection.readout_norm**2)

    def _floor(self, detection: Detection) -> float:
        """Return the least size that errors are relative to."""
        if not self._homodyne:
            return detection.gross_mean**2
        return max(
            abs(float(inner_product(detection.readout, detection.fluctuation))),
            self._zero_threshold(detection),
        )

    def _bound(self, detection: Detection) -> float:
        """Bound the curve at all times."""
        return detection.readout_norm * (
            trace_norm(self.drazin.generator, narrow(detection.fluctuation)) + detection.error
        )

    def accurate(self, steady: StateEstimate) -> bool:
        detection = self.detection(steady)
        goal = STATE_SHARE * self.rtol * self._floor(detection)
        if detection.readout_norm * detection.error <= goal:
            return True
        return self._bound(detection) <= self._zero_threshold(detection)

    def _curve(self, generator: Generator, detection: Detection) -> CurveEstimate:
        floor, x, bound = self._floor(detection), detection.fluctuation, self._bound(detection)
        dark = not self._homodyne and is_zero(detection.gross_mean, detection.mean_error)
        if dark or not floor or bound <= self._zero_threshold(detection):
            zeros = np.zeros(len(self.times))
            return CurveEstimate(zeros, zeros + bound, zeros + np.inf, zeros)
        evolution = Evolution(
            generator,
            detection.readout,
            detection.readout_norm,
            start=x,
            decaying=x,
            limit=0.0,
            error_sample=detection.error_sample,
            error_bound=detection.error_bound,
            absorbing=False,
            floor=floor,
            rtol=self.rtol,
            relative_to_peak=self._homodyne,
            lifetime=self.drazin.conditioning.inverse_norm,
        )
        curve = evolve(evolution, self.drazin.settings, self.times)
        # The products of weights and efficiencies are rounded.
        errors, sizes = curve.errors + 2 * EPS * abs(curve.values), evolution.sizes(curve)
        if (abs(curve.values) + errors <= self._zero_threshold(detection)).all():
            errors, sizes = errors + abs(curve.values), sizes + np.inf
        from_input = self.detection(self.with_input_error(detection.steady))
        input_errors = detection.readout_norm * from_input.error + self.input_drift(evolution)
        return CurveEstimate(curve.values, errors, sizes, input_errors)


class _G2(_TwoTimeStatistic):
    def accurate(self, steady: StateEstimate) -> bool:
        detection = self.detection(steady)
        if not detection.mean:
            return not (detection.error or detection.mean_error)
        mean = abs(float(detection.mean))
        # A small g2(0) is resolved to relative accuracy, although the tolerance does not need it.
        after = normalised(detection.after, detection.mean)
        first = abs(float(inner_product(detection.readout, after))) / mean
        goal = STATE_SHARE * self.rtol * max(min(first or 1.0, 1.0), EPS) * mean
        return detection.readout_norm * (detection.error / mean) + detection.mean_error <= goal

    def check(self, steady: StateEstimate) -> None:
        self.require_mean(self.signal, steady, "current", "g2")

    def _curve(self, generator: Generator, detection: Detection) -> CurveEstimate:
        mean = float(detection.mean)
        evolution = Evolution(
            generator,
            detection.readout,
            detection.readout_norm,
            start=normalised(detection.after, detection.mean),
            decaying=normalised(detection.fluctuation, detection.mean),
            limit=mean,
            error_sample=detection.error_sample / mean,
            error_bound=detection.error_bound / abs(mean),
            absorbing=False,
            floor=abs(mean),
            rtol=self.rtol,
            relative_to_peak=False,
            lifetime=self.drazin.conditioning.inverse_norm,
        )
        curve = evolve(evolution, self.drazin.settings, self.times)
        values = curve.values / mean
        factor = (1 + 2 * abs(values)) / abs(mean)
        errors = curve.errors / abs(mean) + factor * detection.mean_error
        errors += 2 * EPS * detection.gross_mean / abs(mean) * abs(values)
        from_input = self.detection(self.with_input_error(detection.steady))
        start_error = detection.readout_norm * (from_input.error / abs(mean))
        shift = start_error + self.input_drift(evolution)
        input_errors = shift / abs(mean) + factor * from_input.mean_error
        return CurveEstimate(values, errors, np.maximum(abs(values), 1.0), input_errors)


def correlation(drazin: Drazin, counters: Sequence[Counter], taulist: Array) -> Estimated:
    """Return <δI(τ) δI(0)> without its δ term."""
    check_squares(counters, "correlation")
    return _Correlation(drazin, counters, taulist).estimated("The correlation at τ = {}")


def g2(drazin: Drazin, counters: Sequence[Counter], taulist: Array) -> Estimated:
    refuse_homodyne(counters, "g2")
    return _G2(drazin, counters, taulist).estimated("g2 at τ = {}")
