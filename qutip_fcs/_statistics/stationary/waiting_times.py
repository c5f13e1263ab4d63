"""The distribution of the time from one detected jump to the next."""

from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from qutip_fcs._linalg.operators.derived import Combination, Tilted
from qutip_fcs._linalg.operators.operator import Generator
from qutip_fcs._linalg.precision.wide import Vector, narrow
from qutip_fcs._linalg.steady_state.drazin import Drazin
from qutip_fcs._linalg.time_domain.evolution import Evolution, trace_norm, without_trace
from qutip_fcs._linalg.time_domain.exponential import evolve
from qutip_fcs._statistics.counters import Counter, GradedJump, Signal
from qutip_fcs._statistics.positivity import warn_if_negative
from qutip_fcs._statistics.tolerance import Estimated
from qutip_fcs._support.arrays import EPS, Array
from qutip_fcs._support.errors import ModelError

from .cumulants import refuse_homodyne
from .curves import STATE_SHARE, CurveEstimate, CurveStatistic
from .detection import Detection, StateEstimate, normalised
from .waiting_moments import waiting_moments


class Waits(NamedTuple):
    density: Estimated
    #: The mean and the variance.
    moments: Estimated


class _WaitingTime(CurveStatistic):
    """The waiting time. Its values are the density at each time, then the mean and the variance."""

    def __init__(
        self, drazin: Drazin, stops: Sequence[Counter], starts: Sequence[Counter], tlist: Array
    ) -> None:
        super().__init__(drazin, tlist)
        generator = drazin.generator
        self._signals = [
            Signal(generator, [c._replace(weights=(1.0,)) for c in side])
            for side in (stops, starts)
        ]
        self._no_detection = Tilted(
            generator, [(1 - Fraction(c.efficiency), c.jump) for c in stops]
        )

    def _detections(self, steady: StateEstimate) -> list[Detection]:
        return [Detection(self.drazin.generator, signal, steady) for signal in self._signals]

    def _start(self, detection: Detection) -> tuple[Vector, Array]:
        """Return the state in which a wait starts, and a sample of its error."""
        x = normalised(detection.after, detection.mean)
        shift = self._signals[1].apply(detection.steady.error_sample)
        error = narrow(without_trace(self._no_detection, shift, narrow(x)))
        return x, error / float(detection.mean)

    def accurate(self, steady: StateEstimate) -> bool:
        stop, start = self._detections(steady)
        if not (stop.mean and start.mean):
            return not any(end.mean_error for end in (stop, start) if not end.mean)
        rate = abs(float(stop.mean))
        relative = trace_norm(self._no_detection, self._start(start)[1])
        # An error of the state is magnified by the readout, or by lasting for the relaxation time.
        per_relaxation = rate * self.drazin.conditioning.inverse_norm
        amplification = max(stop.readout_norm / rate, min(per_relaxation, 1 / EPS) ** 2)
        return relative * amplification + stop.mean_error / rate <= STATE_SHARE * self.rtol

    def check(self, steady: StateEstimate) -> None:
        for signal, name in zip(self._signals, ("current", "start"), strict=True):
            self.require_mean(signal, steady, name, "waiting times")

    def _perturbed_generator(self, seed: int | None) -> Generator:
        """Perturb the evolution with no detection. The removed jumps stay exactly removed."""
        no_detection = self._no_detection
        if seed is None:
            return no_detection
        changes = [
            (f * g, change) for f, part in no_detection.terms for g, change in part.rounding(seed)
        ]
        return Combination(no_detection, [*no_detection.terms, *changes])

    def compute(self, steady: StateEstimate, seed: int | None) -> CurveEstimate:
        (stop, start), no_detection = self._detections(steady), self._perturbed_generator(seed)
        rate, (x, error_sample) = float(start.mean), self._start(start)
        moments = waiting_moments(self.drazin, no_detection, stop, x, error_sample)
        mean, variance = moments.values
        evolution = Evolution(
            no_detection,
            stop.readout,
            stop.readout_norm,
            start=x,
            decaying=x,
            limit=0.0,
            error_sample=error_sample,
            error_bound=0.0,
            absorbing=True,
            floor=1 / mean,
            rtol=self.rtol,
            relative_to_peak=False,
            lifetime=(mean + variance / mean) / 2,
        )
        curve = evolve(evolution, self.drazin.settings, self.times)
        from_input = self._detections(self.with_input_error(steady))[1]
        shift = (
            from_input.error + 2 * from_input.mean_error
        ) / rate + from_input.steady.error_bound
        longest_wait = evolution.lifetime + self.drazin.conditioning.inverse_norm
        relative = (
            shift * (longest_wait / mean) ** 2 + self.uncertainty * evolution.fastest * longest_wait
        )
        return CurveEstimate(
            np.append(curve.values, moments.values),
            np.append(curve.errors, moments.errors),
            np.append(evolution.sizes(curve), abs(moments.values)),
            np.append(
                stop.readout_norm * shift + self.input_drift(evolution),
                relative * abs(np.array([mean, 4 * (variance + mean**2)])),
            ),
        )


def waiting_times(
    drazin: Drazin, stops: Sequence[Counter], starts: Sequence[Counter], tlist: Array
) -> Waits:
    """Return the density, the mean and the variance. Weights play no part."""
    if (tlist < 0).any():
        raise ModelError(f"`tlist` must hold no negative time, got {tlist.min():g}.")
    drazin.require_unique("waiting times")
    refuse_homodyne([*stops, *starts], "waiting times")
    stops, starts = (
        [
            c._replace(jump=c.jump.detections(), weights=(1.0,))
            if isinstance(c.jump, GradedJump)
            else c
            for c in side
        ]
        for side in (stops, starts)
    )
    curves = _WaitingTime(drazin, stops, starts, tlist)
    estimate = curves.run(try_rough=False)
    density, moments = (
        CurveEstimate(*(x[part] for x in estimate)) for part in (slice(-2), slice(-2, None))
    )
    curves.warn("The waiting-time density at t = {}", tlist, density)
    curves.warn("The waiting time's cumulant of order {}", np.array([1, 2]), moments)
    waits = Waits(*(Estimated(x.values, x.errors + x.input_errors) for x in (density, moments)))
    warn_if_negative("The waiting time's mean or variance", *waits.moments)
    warn_if_negative("The waiting-time density", *waits.density)
    return waits
