"""The curve u·exp(L t) x at many times, each value to a stated total error.

No one method suits every model. Scaling and squaring costs the cube of the size, but only the
logarithm of the time. Arnoldi steps cost in proportion to the time over the fastest time scale. A
rational Krylov space costs in proportion to the number of frequency bands. The methods are tried in
the order of their estimated cost, each on the times that still miss the tolerance.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from qutip_fcs._linalg.backends.protocol import Settings
from qutip_fcs._linalg.precision.wide import Wide, narrow
from qutip_fcs._support import memory
from qutip_fcs._support.arrays import EPS, Array
from qutip_fcs._support.errors import ConvergenceError

from .arnoldi import Arnoldi
from .dense_evolution import DenseEvolution
from .evolution import Curve, Evolution, inner_product
from .rational import rational_curve, rational_seconds

Method = Callable[[Array], Curve]

# Costs are rough seconds on the machine of the benchmarks; only their ratios matter.
# Below this cost the dense method goes first, as it keeps the digits of small values.
_CHEAP = 0.02
# The most that a method may cost to improve a usable result, and to get one at all.
_BUDGET_FOR_DIGITS, _BUDGET_FOR_ANSWER = 300.0, 1e5
# One run in double-double precision costs this many times the three runs in double precision.
_WIDE_COST_RATIO = 3
# The sizes of the rational Krylov spaces: for a few frequency bands, and for many.
_VECTORS = (60, 500)
# Arnoldi steps through the transient may cost this many times the rational space that follows.
_TRANSIENT_COST_RATIO = 5
# A mode is negligible after this many lifetimes: e^-30 is 1e-13.
_LIFETIMES = 30
# A value with a larger relative error than this is not usable.
_MAX_RELATIVE_ERROR = 0.01
# The dense method's cost for each multiplication and each unknown, and its bytes for each entry.
_DENSE_SECONDS_PER_PRODUCT, _DENSE_SECONDS_PER_UNKNOWN, _DENSE_BYTES = 1e-10, 1e-4, 160.0
# Oscillations can last far longer than the estimated lifetime. The cost is logarithmic in this.
_DENSE_LIFETIMES = 1e4


def _dense_seconds(evolution: Evolution, times: Array) -> float:
    size = evolution.generator.size
    if not memory.fits(_DENSE_BYTES * size * (size + len(times))):
        return math.inf
    span = min(times[-1], _DENSE_LIFETIMES * evolution.lifetime)
    squares = 4 + math.log2(1 + span * evolution.fastest)
    return (
        _DENSE_SECONDS_PER_PRODUCT * size**2 * (squares + 4) * (size + len(times) / 2)
        + _DENSE_SECONDS_PER_UNKNOWN * size
    )


class _Plan:
    """Orders the methods for one evolution, and keeps the Arnoldi steps taken so far."""

    def __init__(self, evolution: Evolution, settings: Settings, times: Array) -> None:
        self._evolution, self._settings, self._times = evolution, settings, times
        self._steps = Arnoldi(evolution, settings)

    def methods(self) -> Iterator[tuple[float, Method]]:
        """Yield the methods with their costs, the cheapest first."""
        evolution, steps, last = self._evolution, self._steps, float(self._times[-1])
        dense, squaring = DenseEvolution(evolution), _dense_seconds(evolution, self._times)
        if not isinstance(evolution.start, Wide):
            yield squaring, dense.in_double
            return
        others: list[tuple[float, Method | None]] = [
            (squaring if squaring > _CHEAP else 0.0, dense.in_double),
            (_WIDE_COST_RATIO * squaring, dense.in_double_double),
            *(
                (rational_seconds(evolution.generator, n), partial(self._rational, n))
                for n in _VECTORS
            ),
        ]
        others += [(_BUDGET_FOR_DIGITS, None), (_BUDGET_FOR_ANSWER, None)]
        span = min(last, _LIFETIMES * evolution.lifetime)
        for seconds, method in sorted(others, key=lambda other: other[0]):
            # The lifetime is an estimate, so the steps pause once they cost as much as `method`.
            if steps.seconds_until(span) < seconds:
                yield seconds, partial(steps.advance, until=steps.time_after(seconds))
            if method:
                yield seconds, method

    def _rational(self, vectors: int, times: Array) -> Curve:
        """First step past the fast modes, if that is cheap, as each would need its own pole."""
        evolution, steps = self._evolution, self._steps
        transient = _LIFETIMES / evolution.generator.rate
        curve = Curve.unknown(len(times))
        if steps.seconds_until(transient) <= _TRANSIENT_COST_RATIO * rational_seconds(
            evolution.generator, vectors
        ):
            curve = steps.advance(times, transient)
        later = ~np.isfinite(curve.errors)
        if (
            not steps.error <= evolution.rtol * evolution.floor / 4
            or (times[later] < steps.now).any()
        ):
            return _better(curve, rational_curve(evolution, self._settings, times, vectors))
        if later.any():
            rest = steps.remainder() if steps.now else evolution
            found = rational_curve(rest, self._settings, times[later] - steps.now, vectors)
            curve.values[later], curve.errors[later] = found
        return curve


def _better(old: Curve, new: Curve) -> Curve:
    taken = new.errors < old.errors
    return Curve(np.where(taken, new.values, old.values), np.where(taken, new.errors, old.errors))


def _at_start(evolution: Evolution) -> tuple[float, float]:
    value, sizes = (
        float(inner_product(evolution.readout, evolution.start)),
        abs(narrow(evolution.readout)),
    )
    precision = EPS**2 if isinstance(evolution.start, Wide) else EPS
    error = sizes @ (abs(evolution.error_sample) + 4 * precision * abs(narrow(evolution.start)))
    return value, float(error) + evolution.readout_norm * evolution.error_bound + EPS * abs(value)


def evolve(evolution: Evolution, settings: Settings, times: Array) -> Curve:
    """Return the curve at non-negative times, to `rtol` where that is attainable."""
    distinct, places = np.unique(times, return_inverse=True)
    curve = Curve.unknown(len(distinct))
    curve.values[distinct == 0], curve.errors[distinct == 0] = _at_start(evolution)
    for seconds, method in _Plan(evolution, settings, distinct).methods() if times.any() else ():
        sizes = evolution.sizes(curve)
        inaccurate = ~(curve.errors <= evolution.tolerances(curve)) & (distinct > 0)
        if not inaccurate.any():
            break
        if seconds <= (
            _BUDGET_FOR_DIGITS
            if (curve.errors <= _MAX_RELATIVE_ERROR * sizes).all()
            else _BUDGET_FOR_ANSWER
        ):
            old = Curve(curve.values[inaccurate], curve.errors[inaccurate])
            curve.values[inaccurate], curve.errors[inaccurate] = _better(
                old, method(distinct[inaccurate])
            )
    if not np.isfinite(curve.errors).all() and isinstance(evolution.start, Wide):
        raise ConvergenceError(
            f"The time evolution did not reach t = {distinct[~np.isfinite(curve.errors)][0]:g}: "
            "too many fast oscillations last that long. Ask for earlier times, use a smaller "
            "cutoff, or write the model in a rotating frame."
        )
    return Curve(curve.values[places], curve.errors[places])
