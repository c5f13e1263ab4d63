"""Readings of exp(L t) x at many times, each to a stated total error.

No one method suits every model. Dense squarings cost the cube of the size, but only the logarithm
of the time. Arnoldi steps follow the fastest time scale. A rational Krylov space pays for each
band of frequencies. They are tried in the order of their estimated cost, each on the times that are
still short of the tolerance.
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
from .evolution import Curve, Evolution, reading
from .rational import rational_curve, rational_seconds

Method = Callable[[Array], Curve]

# Costs are rough seconds on the machine of the benchmarks; only their ratios matter.
# Below this cost the dense method goes first, as it keeps the digits of small values.
_CHEAP = 0.02
# What may be spent on more digits, and on having any.
_FOR_DIGITS, _FOR_ANSWER = 300.0, 1e5
# A product in double-double precision costs this many of the three in double.
_WIDE = 3
# Rational Krylov spaces for a few bands of frequencies, and for many.
_VECTORS = (60, 500)
# Steps through the transient may cost this many of the rational space that follows.
_TRANSIENT = 5
# A mode has died after this many of its lifetimes.
_LIFETIMES = 30
# A value with a larger relative error than this is no answer.
_USELESS = 0.01


def _dense_seconds(evolution: Evolution, times: Array) -> float:
    size = evolution.generator.size
    if not memory.fits(160.0 * size * (size + len(times))):
        return math.inf
    # Oscillations can outlast the lifetime by far, but only the logarithm counts.
    span = min(times[-1], 1e4 * evolution.lifetime)
    squares = 4 + math.log2(1 + span * evolution.fastest)
    return 1e-10 * size**2 * (squares + 4) * (size + len(times) / 2) + 1e-4 * size


class _Plan:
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
            (_WIDE * squaring, dense.in_double_double),
            *(
                (rational_seconds(evolution.generator, n), partial(self._rational, n))
                for n in _VECTORS
            ),
        ]
        others += [(_FOR_DIGITS, None), (_FOR_ANSWER, None)]
        span = min(last, _LIFETIMES * evolution.lifetime)
        for seconds, method in sorted(others, key=lambda other: other[0]):
            # The lifetime is a guess, so the steps pause when they have cost as much as a rival.
            if steps.seconds_until(span) < seconds:
                yield seconds, partial(steps.advance, until=steps.time_after(seconds))
            if method:
                yield seconds, method

    def _rational(self, vectors: int, times: Array) -> Curve:
        """Step until the fast modes have died, if that is cheap: each would need a pole."""
        evolution, steps = self._evolution, self._steps
        transient = _LIFETIMES / evolution.generator.rate
        curve = Curve.unknown(len(times))
        if steps.seconds_until(transient) <= _TRANSIENT * rational_seconds(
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
        float(reading(evolution.readout, evolution.start)),
        abs(narrow(evolution.readout)),
    )
    precision = EPS**2 if isinstance(evolution.start, Wide) else EPS
    error = sizes @ (abs(evolution.doubt) + 4 * precision * abs(narrow(evolution.start)))
    return value, float(error) + evolution.gain * evolution.blur + EPS * abs(value)


def evolve(evolution: Evolution, settings: Settings, times: Array) -> Curve:
    """Return the curve at any times that are not negative, to `rtol` if that can be had."""
    distinct, places = np.unique(times, return_inverse=True)
    curve = Curve.unknown(len(distinct))
    curve.values[distinct == 0], curve.errors[distinct == 0] = _at_start(evolution)
    for seconds, method in _Plan(evolution, settings, distinct).methods() if times.any() else ():
        sizes = evolution.sizes(curve)
        short = ~(curve.errors <= evolution.wanted(curve)) & (distinct > 0)
        if not short.any():
            break
        if seconds <= (_FOR_DIGITS if (curve.errors <= _USELESS * sizes).all() else _FOR_ANSWER):
            old = Curve(curve.values[short], curve.errors[short])
            curve.values[short], curve.errors[short] = _better(old, method(distinct[short]))
    if not np.isfinite(curve.errors).all() and isinstance(evolution.start, Wide):
        raise ConvergenceError(
            f"The time evolution did not reach t = {distinct[~np.isfinite(curve.errors)][0]:g}: "
            "too many fast oscillations last that long. Ask for earlier times, use a smaller "
            "cutoff, or write the model in a rotating frame."
        )
    return Curve(curve.values[places], curve.errors[places])
