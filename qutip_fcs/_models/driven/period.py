"""Checks that a model repeats after its period."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import product

import numpy as np
import qutip

from qutip_fcs._inputs.coefficients.composition import defined_between
from qutip_fcs._inputs.coefficients.switches import located
from qutip_fcs._inputs.matrices import qobj_matrix
from qutip_fcs._models.kind_in_time import KindInTime, telling_times
from qutip_fcs._support.arrays import EPS, Array
from qutip_fcs._support.errors import ModelError, ModelWarning, warn

#: It takes times, and returns a row of numbers for each.
Probe = Callable[[Array], Array]

# More shares of a period at which to compare the model with itself one period later.
_MORE_SHARES = np.arange(1, 20) * 2**0.5 % 1
# A model repeats if it does so to this share of its drive, plus this share of its terms. The first
# allows for a period that is given to eight digits, and the second for rounding.
_MISMATCH, _ROUNDING = 1e-7, 1e-12
# A period is corrected by at most this share, which is also the step of its derivative. That must
# leave less than the second share of the mismatch.
_NEARLY, _LEFT = 1e-6, 0.01
# It is also compared, at so many times, after powers of this number of periods, up to the third
# number of lifetimes of its slowest mode. Rounding lets the phase slip by a share of all that time.
_LATER_STARTS, _STRIDE, _LIFETIMES, _SLIP = 8, 7, 10, 64 * EPS
# A switch is looked for at so many edges of the pieces.
_SWITCHES = 8
_UNDEFINED = ValueError, IndexError, TypeError
_LATER = (
    "The result is that of the first period, repeated for ever; if that is meant, give the "
    "function `t % T`. For a modulated carrier, move to a frame that rotates with it, and give the "
    "period of what is left."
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
    """The period is the span of the model, and `name` the argument that gave it.

    `suspects` are times, each with a number of periods after which the model may be different.
    """

    def __init__(self, model: KindInTime, suspects: list[tuple[float, int]], name: str) -> None:
        self._period, self._suspects = model.dynamics.schedule.span[1], suspects
        self._subject = (
            f"`H`, `c_ops` and `current` must have the period `{name}` = {self._period:g}"
        )
        groups = [[jump for jump in group if not jump.isconstant] for group in model.jumps]
        varying = [operator for operator in model.operators if not operator.isconstant]
        first, self._defined = defined_between([*varying, *(j for group in groups for j in group)])
        self._edges = model.dynamics.schedule.edges
        if first >= self._period or self._defined < self._period * (1 - _NEARLY):
            raise ModelError(
                f"`H` must be defined up to `{name}` = {self._period:g}, from 0 on, got an array "
                f"with times from {first:g} up to {self._defined:g}."
            )
        self._probes = [*map(_linear, varying), *map(_quadratic, filter(None, groups))]
        self._starts = np.append(
            telling_times(model.dynamics.schedule), self._period * _MORE_SHARES
        )

    def true_period(self) -> float:
        """Return the period, or the one that it rounds: a resonance would magnify that."""
        found = period = self._period
        if 16 * EPS < abs(self._defined / period - 1) < _NEARLY:
            return self._defined
        starts = np.append(self._starts, [time for time, later in self._suspects if later == 1])
        starts = starts[starts + period <= self._defined]
        for probe in self._probes if len(starts) else ():
            now = probe(starts)
            try:
                gaps = probe(starts + period) - now
            except _UNDEFINED as error:
                failure = f"a period later they fail with {error!r}"
                raise ModelError(f"{self._subject}, but {failure}. {_REMEDY}") from error
            is_free, exact = self._defined == np.inf, None
            if is_free and abs(gaps).max() > 16 * EPS * abs(now).max():
                exact = _corrected(probe, starts, period, gaps)
            if not exact and (finding := _mismatch(starts, now, abs(gaps).max(axis=1), "a period")):
                raise ModelError(f"{self._subject}, but {finding}. {_REMEDY}")
            if is_free and not exact:
                exact = _between_switches(probe, self._edges, abs(now - now[0]).max())
            found = exact or found
        return found

    def check_over(self, lifetime: float) -> None:
        """Warn of a change that shows only later, such as within the `lifetime` in periods.

        It is no error, as a few pulses in a row are often meant to stand for an endless train.
        """
        powers = np.arange(1, np.log(max(_LIFETIMES * lifetime, 1)) / np.log(_STRIDE))
        trials = [([time], later) for time, later in self._suspects if later > 1]
        trials += [([], int(later)) for later in _STRIDE ** powers[powers > 1]]
        for (times, later), probe in product(trials, self._probes):
            if (later + 1) * self._period > self._defined:
                continue
            starts, delay = np.append(self._starts[:_LATER_STARTS], times), later * self._period
            shifted = abs(starts + delay * np.array([0, 1, _SLIP, -_SLIP])[:, None])
            with suppress(*_UNDEFINED):
                now, *others = probe(shifted.ravel()).reshape(*shifted.shape, -1)
                gaps, *blurs = abs(others - now).max(axis=2)
                gaps -= 2 * np.max(blurs, axis=0)
                if finding := _mismatch(starts, now, gaps, f"{later:,} periods"):
                    warn(f"{self._subject}, but {finding}. {_LATER}", ModelWarning)
                    return


def _mismatch(starts: Array, now: Array, gaps: Array, delay: str) -> str | None:
    drive = abs(now - now[0]).max()
    if gaps.max() <= _MISMATCH * drive + _ROUNDING * abs(now).max():
        return None
    share, time = gaps.max() / max(drive, gaps.max()), starts[gaps.argmax()]
    return f"at t = {time:.3g} and {delay} later they differ by {share:.1g} of the drive"


def _corrected(probe: Probe, starts: Array, period: float, gaps: Array) -> float | None:
    step = _NEARLY * period
    slopes = (probe(starts + period + step) - probe(starts + period - step)) / 2
    if not slopes.any():
        return None
    excess = float(np.vdot(slopes, gaps).real / np.vdot(slopes, slopes).real)
    explained = abs(gaps - excess * slopes).max() < _LEFT * abs(gaps).max()
    return period - excess * step if explained and 16 * EPS / _NEARLY < abs(excess) < 1 else None


def _between_switches(probe: Probe, edges: Array, drive: float) -> float | None:
    """Return the time from the largest switch to the same one a period later, if that is off."""
    period, step = float(edges[-1]), _NEARLY * float(edges[-1])
    times = edges[:0:-1][:_SWITCHES]
    sizes = abs(probe(times + step) - probe(times - step)).max(axis=1)
    if not sizes.max() > _LEFT * drive > 0:
        return None
    both, changes = times[sizes.argmax()] + np.array([0, period]), np.full(2, sizes.max() / 2)
    first, second = located(
        lambda t: probe(t).view(float), both - step, both + 2 * step, changes, period
    )
    return float(second - first) if abs((second - first) / period - 1) > 16 * EPS else None
