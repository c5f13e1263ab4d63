"""Correlations and waiting times of a generator in any basis.

The usual error bounds need two things that such a basis does not give. They take it that no
evolution lengthens a vector: here the largest growth is measured by dense squarings, and multiplies
them. And they take the jumps as exact: here a rate can be a small difference of large entries, so
the effect of their rounding is measured by reruns.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg

from qutip_fcs._linalg.operators.any_basis import AnyBasis
from qutip_fcs._linalg.operators.operator import MatrixJump
from qutip_fcs._linalg.steady_state.drazin import Drazin
from qutip_fcs._statistics.counters import Counter
from qutip_fcs._statistics.positivity import warn_if_negative
from qutip_fcs._statistics.tolerance import (
    SAMPLES,
    SAMPLING_SAFETY,
    Estimated,
    attainable,
    warn_past_rtol,
)
from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import AccuracyWarning, ModelError, collected_warnings, warn

from . import correlations
from .any_basis_rates import is_rate_equation
from .waiting_times import Waits
from .waiting_times import waiting_times as usual_waiting_times

# The growth is followed to this many doublings past the longest relaxation time, but not for so
# many in all that rounding, which doubles too, would pass for growth.
_EXTRA_DOUBLINGS, _MOST_DOUBLINGS = 4, 36
# More growth than this would leave no digit in double precision.
_UNBOUNDED = 1e12
# One rerun is enough if its effect is far below the tolerance at this many times its size.
_LONE_MARGIN, _TOLERANCE_SHARE = 30, 0.1
_CAUSE = (
    "It is sensitive to the rounding of the jump's entries, which cancel in this basis. A basis of "
    "populations and coherences, or H and `c_ops`, avoids that."
)

#: Maps the detectors, in groups, to the values.
_Statistic = Callable[..., Estimated]


def _growth(drazin: Drazin, removed: Sequence[Counter]) -> float:
    """Return the largest 1- or 2-norm of exp(L t), for the generator less the jumps `removed`."""
    generator = drazin.generator
    assert isinstance(generator, AnyBasis)
    silent = generator.dense() - sum(c.efficiency * c.jump.dense() for c in removed)
    matrix = generator.as_complex(silent)
    fastest = float(abs(matrix).sum(axis=0).max(initial=generator.rate))
    doublings = math.log2(1 + fastest * drazin.conditioning.inverse_norm) + _EXTRA_DOUBLINGS
    propagator, growth = scipy.linalg.expm(matrix / fastest), 1.0
    for _ in range(min(math.ceil(doublings), _MOST_DOUBLINGS)):
        columns, rows = (float(abs(propagator).sum(axis=axis).max()) for axis in (0, 1))
        growth = max(growth, columns, math.sqrt(columns * rows))
        if growth > _UNBOUNDED:
            what = "`A` without the jumps of `current`" if removed else "`A`"
            raise ModelError(
                f"{what} must not make any state grow, got a growth by over {_UNBOUNDED:g}. "
                "Look for a negative rate, or a jump that is not part of `A`."
            )
        propagator = propagator @ propagator
    return growth


def _bounding(counter: Counter, growth: float, seed: int | None) -> Counter:
    """Return the detector with a readout that bounds all its later effects; perhaps perturbed."""
    matrix = counter.jump.matrix()
    for factor, change in [] if seed is None else counter.jump.rounding(seed):
        matrix = matrix + float(factor) * change.matrix()
    jump = MatrixJump(matrix, matrix.shape[0])
    jump.readout = growth * jump.readout
    return counter._replace(jump=jump)


def _measured(
    statistic: _Statistic,
    drazin: Drazin,
    groups: Sequence[Sequence[Counter]],
    growth: float,
    floor: Callable[[Array], Array | float],
    what: str,
) -> Estimated:
    """Return a statistic with all its errors. `floor` maps its values to their least sizes."""

    def run(seed: int | None) -> Estimated:
        detectors = [[_bounding(c, growth, seed) for c in group] for group in groups]
        return statistic(drazin, *detectors)

    with collected_warnings() as caught:
        values, errors = run(None)
    sizes, shifts = np.maximum(abs(values), floor(values)), np.zeros_like(values)
    rtol = attainable(drazin.settings.rtol, drazin.generator.uncertainty)
    for seed in range(SAMPLES):
        with collected_warnings():
            rerun = run(seed)
        # The curve of a dark current is set to zero, so only its error shows a change.
        shifts = np.maximum(shifts, abs(rerun.values - values) + (sizes == 0) * rerun.errors)
        if (_LONE_MARGIN * shifts < _TOLERANCE_SHARE * rtol * sizes).all():
            errors = errors + _LONE_MARGIN * shifts
            break
    else:
        errors = errors + SAMPLING_SAFETY * shifts
    # Whether a value is negative can only be told from its whole error.
    missed = [message for message, category in caught if category is AccuracyWarning]
    for message in missed:
        warn(message, AccuracyWarning)
    if not missed:
        warn_past_rtol(what, None, errors, np.where(sizes > 0, sizes, np.inf), rtol, _CAUSE)
    return Estimated(values, errors)


def correlation(drazin: Drazin, counters: Sequence[Counter], taulist: Array) -> Estimated:
    if is_rate_equation(drazin, counters):
        return correlations.correlation(drazin, counters, taulist)
    state, trace = drazin.state(), drazin.generator.trace
    flow = sum(abs(c.strength * c.weights[0] * trace(c.jump.apply(state))) for c in counters)
    return _measured(
        lambda inverse, own: correlations.correlation(inverse, own, taulist),
        drazin,
        [counters],
        _growth(drazin, []),
        lambda _: flow * flow,
        "The correlation",
    )


def g2(drazin: Drazin, counters: Sequence[Counter], taulist: Array) -> Estimated:
    if is_rate_equation(drazin, counters):
        return correlations.g2(drazin, counters, taulist)
    return _measured(
        lambda inverse, own: correlations.g2(inverse, own, taulist),
        drazin,
        [counters],
        _growth(drazin, []),
        lambda _: 1.0,
        "g2",
    )


def waiting_times(
    drazin: Drazin, stops: Sequence[Counter], starts: Sequence[Counter], tlist: Array
) -> Waits:
    if is_rate_equation(drazin, stops, starts):
        return usual_waiting_times(drazin, stops, starts, tlist)
    count = len(tlist)

    def joined(inverse: Drazin, *sides: Sequence[Counter]) -> Estimated:
        density, moments = usual_waiting_times(inverse, sides[0], sides[1], tlist)
        return Estimated(*map(np.append, density, moments))

    def floor(values: Array) -> Array:
        return np.append(np.full(count, 1 / abs(values[count])), [0, 0])

    growth = _growth(drazin, stops)
    values, errors = _measured(joined, drazin, [stops, starts], growth, floor, "The waiting time")
    waits = Waits(*(Estimated(values[k], errors[k]) for k in (slice(count), slice(count, None))))
    warn_if_negative("The waiting time's mean or variance", *waits.moments)
    warn_if_negative("The waiting-time density", *waits.density)
    return waits
