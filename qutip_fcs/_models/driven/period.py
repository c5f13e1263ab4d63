"""Checks that a model repeats after its period."""

from collections.abc import Callable, Sequence

import numpy as np
import qutip

from qutip_fcs._inputs.coefficients.composition import defined_between
from qutip_fcs._inputs.matrices import qobj_matrix
from qutip_fcs._models.kind_in_time import KindInTime, telling_times
from qutip_fcs._support.arrays import EPS, Array
from qutip_fcs._support.errors import ModelError

#: It takes times, and returns a row of numbers for each.
Probe = Callable[[Array], Array]

# More shares of a period at which to compare the model with itself one period later.
_MORE_SHARES = np.arange(1, 20) * 2**0.5 % 1
# A grid of times may end this share short of the period, through rounding.
_GRID_ROUNDING = 1e-9
# A model repeats if it does so to this share of its drive, plus this share of its terms. The first
# allows for a period that is given to eight digits, and the second for rounding.
_MISMATCH, _ROUNDING = 1e-7, 1e-12
# A period is corrected by at most this share, which is also the step of its derivative. That must
# leave less than the second share of the mismatch.
_NEARLY, _LEFT = 1e-6, 0.01
# It is also compared, at so many times, after powers of this number of periods, up to the third
# number of lifetimes of its slowest mode. Rounding lets the phase slip by a share of all that time.
_LATER_STARTS, _STRIDE, _LIFETIMES, _SLIP = 8, 7, 10, 64 * EPS
_SLOW = (
    "That is within the time that the model remembers. Move to a frame that rotates with the "
    "carrier, and give the period of what is left; or use `transient_cumulants`."
)
_REMEDY = (
    "For an angular frequency w, the period is 2 pi / w. If a function describes only one cycle, "
    "give it `t % T` for its time."
)


def _linear(operator: qutip.QobjEvo, *, whole: bool = False) -> Probe:
    """Return two matrix elements between orthogonal vectors, to which the identity adds nothing."""
    size = operator.shape[0]
    left, right = np.random.default_rng(0).standard_normal((2, size, 2))
    left -= right * (left * right).sum(axis=0) / (right**2).sum(axis=0) * (size > 1)
    terms = zip(operator.to_list(), operator._getstate()["elements"], strict=True)
    kept = [(term, element) for term, element in terms if whole or isinstance(term, list)]

    def elements(qobj: qutip.Qobj) -> Array:
        return np.asarray((left * (qobj_matrix(qobj) @ right)).sum(axis=0))

    def probe(times: Array) -> Array:
        total = np.zeros((len(times), 2), complex)
        for term, element in kept:
            is_fixed = isinstance(term, qutip.Qobj) or isinstance(term[0], qutip.Qobj)
            at = times[: 1 if is_fixed else None].tolist()
            factors = np.array(list(map(element.coeff, times.tolist())))
            total += factors[:, None] * [elements(element.qobj(t)) for t in at]
        return total

    return probe


def _quadratic(jumps: Sequence[qutip.QobjEvo]) -> Probe:
    """Return what the phases of the jumps, and a mixing of them, leave as it is."""
    probes = [_linear(jump, whole=True) for jump in jumps]
    return lambda times: np.sum([(z := p(times))[:, :1].conj() * z for p in probes], axis=0)


class Repetition:
    """`name` is the argument that gave the period, which is the span of the model."""

    def __init__(self, model: KindInTime, name: str) -> None:
        self._period, self._name = model.dynamics.schedule.span[1], name
        groups = [[jump for jump in group if not jump.isconstant] for group in model.jumps]
        varying = [operator for operator in model.operators if not operator.isconstant]
        self._defined = defined_between([*varying, *(j for group in groups for j in group)])[1]
        if self._defined < self._period * (1 - _GRID_ROUNDING):
            raise ModelError(
                f"`H` must be defined up to `{name}` = {self._period:g}, got times up to "
                f"{self._defined:g}."
            )
        self._probes = [*map(_linear, varying), *map(_quadratic, filter(None, groups))]
        self._starts = np.append(
            telling_times(model.dynamics.schedule), self._period * _MORE_SHARES
        )

    def _refusal(self, finding: str, remedy: str) -> ModelError:
        return ModelError(
            f"`H`, `c_ops` and `current` must have the period `{self._name}` = {self._period:g}, "
            f"but {finding}. {remedy}"
        )

    def _gaps(
        self, probe: Probe, starts: Array, now: Array, periods: int, blur: Array | float
    ) -> Array:
        """Return the change after so many periods. `blur` is what the rounding of t explains."""
        later, remedy = (
            ("a period later", _REMEDY) if periods == 1 else (f"{periods:,} periods later", _SLOW)
        )
        try:
            changes = probe(starts + periods * self._period) - now
        except (ValueError, IndexError, TypeError) as error:
            raise self._refusal(f"{later} they fail with {error!r}", remedy) from error
        gaps, drive = abs(changes).max(axis=1) - blur, abs(now - now[0]).max()
        if not gaps.max() <= _MISMATCH * drive + _ROUNDING * abs(now).max():
            share, time = gaps.max() / max(drive, gaps.max()), starts[gaps.argmax()]
            finding = f"at t = {time:.3g} and {later} they differ by {share:.1g} of the drive"
            raise self._refusal(finding, remedy)
        return np.asarray(changes)

    def true_period(self) -> float:
        """Return the period, or the one that it rounds: a resonance would magnify that."""
        found = period = self._period
        starts = self._starts[self._starts + period <= self._defined]
        for probe in self._probes if len(starts) else ():
            gaps = self._gaps(probe, starts, now := probe(starts), 1, 0.0)
            if self._defined == np.inf and abs(gaps).max() > 16 * EPS * abs(now).max():
                found = _corrected(probe, starts, period, gaps) or found
        return found

    def check_over(self, lifetime: float) -> None:
        """Refuse a change that is too slow to show in one period, but not in so many."""
        most = min(_LIFETIMES * lifetime, self._defined / self._period - 1)
        starts = self._starts[:_LATER_STARTS]
        for probe in self._probes if most >= _STRIDE else ():
            now = probe(starts)
            for periods in _STRIDE ** np.arange(
                1, 1 + int(np.log(most) / np.log(_STRIDE)), dtype=np.int64
            ):
                slip = _SLIP * periods * self._period
                near = (probe(abs(starts + shift)) for shift in (-slip, slip))
                blur = 2 * np.max([abs(values - now).max(axis=1) for values in near], axis=0)
                self._gaps(probe, starts, now, int(periods), blur)


def _corrected(probe: Probe, starts: Array, period: float, gaps: Array) -> float | None:
    step = _NEARLY * period
    slopes = (probe(starts + period + step) - probe(starts + period - step)) / 2
    if not slopes.any():
        return None
    excess = float(np.vdot(slopes, gaps).real / np.vdot(slopes, slopes).real)
    explained = abs(gaps - excess * slopes).max() < _LEFT * abs(gaps).max()
    return period - excess * step if explained and 16 * EPS / _NEARLY < abs(excess) < 1 else None
