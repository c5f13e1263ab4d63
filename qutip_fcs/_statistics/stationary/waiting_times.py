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
from qutip_fcs._statistics.counters import Counter, Signal
from qutip_fcs._statistics.positivity import warn_if_negative
from qutip_fcs._statistics.tolerance import Estimated
from qutip_fcs._support.arrays import EPS, Array
from qutip_fcs._support.errors import ModelError

from .cumulants import refuse_homodyne
from .curves import STATE_SHARE, Curves, Found
from .detection import Detection, Steady, normalised
from .waiting_moments import waiting_moments


class Waits(NamedTuple):
    density: Estimated
    #: The mean and the variance.
    moments: Estimated


class _Waiting(Curves):
    """Its values are the density, then the mean and the variance."""

    def __init__(
        self, drazin: Drazin, stops: Sequence[Counter], starts: Sequence[Counter], tlist: Array
    ) -> None:
        super().__init__(drazin, tlist)
        generator = drazin.generator
        self._signals = [
            Signal(generator, [c._replace(weights=(1.0,)) for c in side])
            for side in (stops, starts)
        ]
        self._silent = Tilted(generator, [(1 - Fraction(c.efficiency), c.jump) for c in stops])

    def _detections(self, steady: Steady) -> list[Detection]:
        return [Detection(self.drazin.generator, signal, steady) for signal in self._signals]

    def _start(self, seen: Detection) -> tuple[Vector, Array]:
        """Return the state in which a wait starts, and a sample of its error."""
        x, shift = normalised(seen.after, seen.mean), self._signals[1].apply(seen.steady.doubt)
        return x, narrow(without_trace(self._silent, shift, narrow(x))) / float(seen.mean)

    def accurate(self, steady: Steady) -> bool:
        stop, start = self._detections(steady)
        if not (stop.mean and start.mean):
            return not any(seen.mean_error for seen in (stop, start) if not seen.mean)
        rate = abs(float(stop.mean))
        relative = trace_norm(self._silent, self._start(start)[1])
        # An error of the state is read at the full gain, or lasts for the longest relaxation time.
        lasting = rate * self.drazin.conditioning.inverse_norm
        leverage = max(stop.gain / rate, min(lasting, 1 / EPS) ** 2)
        return relative * leverage + stop.mean_error / rate <= STATE_SHARE * self.rtol

    def check(self, steady: Steady) -> None:
        for signal, name in zip(self._signals, ("current", "start"), strict=True):
            self.require_mean(signal, steady, name, "waiting times")

    def _rounded_anew(self, seed: int | None) -> Generator:
        """A counted rate that was removed is gone in any rounding, so only the rest changes."""
        silent = self._silent
        if seed is None:
            return silent
        changes = [(f * g, change) for f, part in silent.terms for g, change in part.rounding(seed)]
        return Combination(silent, [*silent.terms, *changes])

    def compute(self, steady: Steady, seed: int | None) -> Found:
        (stop, start), silent = self._detections(steady), self._rounded_anew(seed)
        rate, (x, doubt) = float(start.mean), self._start(start)
        moments = waiting_moments(self.drazin, silent, stop, x, doubt)
        mean, variance = moments.values
        evolution = Evolution(
            silent,
            stop.readout,
            stop.gain,
            start=x,
            decaying=x,
            limit=0.0,
            doubt=doubt,
            blur=0.0,
            absorbing=True,
            floor=1 / mean,
            rtol=self.rtol,
            overall=False,
            lifetime=(mean + variance / mean) / 2,
        )
        curve = evolve(evolution, self.drazin.settings, self.times)
        moved = self._detections(self.with_input_error(steady))[1]
        shift = (moved.error + 2 * moved.mean_error) / rate + moved.steady.blur
        longest = evolution.lifetime + self.drazin.conditioning.inverse_norm
        relative = shift * (longest / mean) ** 2 + self.uncertainty * evolution.fastest * longest
        return Found(
            np.append(curve.values, moments.values),
            np.append(curve.errors, moments.errors),
            np.append(evolution.sizes(curve), abs(moments.values)),
            np.append(
                stop.gain * shift + self.input_drift(evolution),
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
    curves = _Waiting(drazin, stops, starts, tlist)
    found = curves.run(try_rough=False)
    density, moments = (Found(*(x[part] for x in found)) for part in (slice(-2), slice(-2, None)))
    curves.warn("The waiting-time density at t = {}", tlist, density)
    curves.warn("The waiting time's cumulant of order {}", np.array([1, 2]), moments)
    waits = Waits(*(Estimated(x.values, x.errors + x.of_input) for x in (density, moments)))
    warn_if_negative("The waiting time's mean or variance", *waits.moments)
    warn_if_negative("The waiting-time density", *waits.density)
    return waits
