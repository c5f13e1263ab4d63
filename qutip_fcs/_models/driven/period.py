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


def true_period(model: KindInTime, name: str) -> float:
    """Return the end of the span, or the period that it rounds: a resonance would magnify that."""
    period = model.dynamics.schedule.span[1]
    groups = [[jump for jump in group if not jump.isconstant] for group in model.jumps]
    varying = [operator for operator in model.operators if not operator.isconstant]
    defined = defined_between([*varying, *(jump for group in groups for jump in group)])[1]
    if defined < period * (1 - _GRID_ROUNDING):
        raise ModelError(
            f"`H` must be defined up to `{name}` = {period:g}, got times up to {defined:g}."
        )
    starts = np.append(telling_times(model.dynamics.schedule), period * _MORE_SHARES)
    starts, corrected = starts[starts + period <= defined], period
    for probe in [*map(_linear, varying), *map(_quadratic, filter(None, groups))] * bool(
        len(starts)
    ):
        now = probe(starts)
        try:
            later = probe(starts + period)
        except (ValueError, IndexError, TypeError) as error:
            raise ModelError(
                f"`H`, `c_ops` and `current` must have the period `{name}` = {period:g}, but a "
                f"period later they fail with {type(error).__name__}: {error}. {_REMEDY}"
            ) from error
        gaps, drive = abs(later - now).max(axis=1), abs(now - now[0]).max()
        if not gaps.max() <= _MISMATCH * drive + _ROUNDING * abs(now).max():
            raise ModelError(
                f"`H`, `c_ops` and `current` must have the period `{name}` = {period:g}, but at "
                f"t = {starts[gaps.argmax()]:.3g} and a period later they differ by "
                f"{gaps.max() / max(drive, gaps.max()):.1g} of the drive. {_REMEDY}"
            )
        if defined == np.inf and gaps.max() > 16 * EPS * abs(now).max():
            corrected = _corrected(probe, starts, period, later - now) or corrected
    return corrected


def _corrected(probe: Probe, starts: Array, period: float, gaps: Array) -> float | None:
    step = _NEARLY * period
    slopes = (probe(starts + period + step) - probe(starts + period - step)) / 2
    if not slopes.any():
        return None
    excess = float(np.vdot(slopes, gaps).real / np.vdot(slopes, slopes).real)
    explained = abs(gaps - excess * slopes).max() < _LEFT * abs(gaps).max()
    return period - excess * step if explained and 16 * EPS / _NEARLY < abs(excess) < 1 else None
