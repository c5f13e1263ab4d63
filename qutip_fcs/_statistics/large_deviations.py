"""The scaled cumulant generating function θ(s), and its Legendre transform."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize_scalar

from .._errors import AccuracyWarning, ModelError, warn
from .._linalg.derived import Tilted
from .._linalg.drazin import Drazin
from .._linalg.eigenvalue import leading
from .._typing import Array
from .counters import Counter
from .cumulants import cumulants

# The largest |s| times weight. Beyond it the tilted rates span more than double precision.
_STEEPEST = 30.0


class Theta:
    """θ(s) of one current. It remembers its values, which guide the search for the next."""

    def __init__(self, drazin: Drazin, counters: Sequence[Counter]) -> None:
        drazin.require_unique("large deviations")
        self._drazin, self._counters = drazin, counters
        (self.mean, self.noise), self.errors, _ = cumulants(drazin, counters, 2, "ordinary")
        generator, state = drazin.generator, drazin.state()
        self._rates = [generator.trace(c.jump.apply(state)) for c in counters]
        self.homodyne = any(c.homodyne for c in counters)
        self.weight = (
            0.0 if self.homodyne else max((abs(c.weights[0]) for c in counters), default=0.0)
        )
        #: Up to the white noise of a homodyne current.
        self._known = {0.0: 0.0}
        self._warned = False
        largest = max((c.jump.readout.max() for c in counters), default=0.0)
        self._dark = not self.homodyne and sum(map(abs, self._rates)) <= 1e-28 * largest

    def _factors(self, s: float) -> list[float]:
        if any(s * c.weights[0] > _STEEPEST and not c.homodyne for c in self._counters):
            raise ModelError(
                f"`slist` must keep s times each weight below {_STEEPEST:g}, got s = {s:g} with a "
                f"weight of {self.weight:g}. s is in units of one over the weight."
            )
        return [
            c.strength * (s * c.weights[0] if c.homodyne else math.expm1(s * c.weights[0]))
            for c in self._counters
        ]

    def _guess(self, s: float, poisson: float, size: float) -> tuple[float, float]:
        """Return a guess and its likely error, from the two nearest values."""
        near = sorted((k for k in self._known if math.isfinite(k)), key=lambda k: abs(k - s))[:2]
        if len(near) < 2 or not math.isfinite(s) or abs(s - near[0]) > 3 * abs(near[0] - near[1]):
            return poisson, 0.5 * size
        (a, b), known = near, self._known
        rise = (known[a] - known[b]) * (s - a) / (a - b)
        return known[a] + rise, 0.5 * abs(rise) + 0.02 * size

    def _eigenvalue(self, s: float) -> float:
        generator, rtol = self._drazin.generator, self._drazin.settings.rtol
        terms = list(zip(self._factors(s), (c.jump for c in self._counters), strict=True))
        parts = [f * rate for (f, _), rate in zip(terms, self._rates, strict=True)]
        gross = sum(map(abs, parts))
        # Where θ passes through zero, `rtol` refers to this instead.
        least = 1e-3 * (gross + s * s if self.homodyne else min(gross, sum(map(abs, self._rates))))
        if self._dark:
            least = 1e-6 * generator.rate
        guess = self._guess(s, sum(parts), max(gross, 100 * least))
        pair = leading(Tilted(generator, terms), self._drazin.settings, *guess, least)
        if pair.error <= rtol * max(abs(pair.value), least):
            return pair.value
        # Very near s = 0 the eigenvalue drowns in rounding, but its vector does not.
        value = sum(f * generator.trace(j.apply(pair.vector)) for f, j in terms)
        value /= generator.trace(pair.vector)
        if self._drazin.conditioning.number * 1e-15 > rtol and not self._warned:
            self._warned = True
            warn(
                f"θ({s:g}) has an error of up to {pair.error:.1e}, above `rtol` = {rtol:g} of it: "
                "rounding limits it, as the model's time scales are far apart.",
                AccuracyWarning,
            )
        return float(value)

    def __call__(self, s: float) -> float:
        if s not in self._known:
            self._known[s] = self._eigenvalue(s) if self._counters else 0.0
        return self._known[s] + (s * s / 2 if self.homodyne else 0.0)


def scgf(drazin: Drazin, counters: Sequence[Counter], slist: Array) -> Array:
    theta, values = Theta(drazin, counters), np.empty(len(slist))
    for done, k in enumerate(np.argsort(abs(slist)), 1):
        values[k] = theta(float(slist[k]))
        drazin.settings.progress("Large deviations", done / len(slist))
    return values


def _legendre(theta: Theta, signs: set[bool], j: float) -> float:
    """Maximise s j - θ(s), which is concave, and zero at s = 0."""
    offset = j - theta.mean
    if abs(offset) <= theta.errors[0]:
        return 0.0
    one_way = not theta.homodyne and len(signs) == 1
    if theta.noise <= theta.errors[1] or (one_way and j and (j > 0) not in signs):
        return math.inf
    if one_way and not j:
        return -theta(math.copysign(math.inf, offset))
    limit = _STEEPEST / theta.weight if theta.weight else math.inf

    def loss(s: float) -> float:
        return theta(s) - s * j

    points = [0.0, math.copysign(min(abs(offset) / theta.noise, limit / 30), offset)]
    while loss(points[-1]) < loss(points[-2]):
        if abs(points[-1]) >= limit:
            a, b, c = (theta(s) for s in points[-3:])
            slopes = (b - a) / (points[-2] - points[-3]), (c - b) / (points[-1] - points[-2])
            if abs(slopes[1] - slopes[0]) > 0.1 * abs(j - slopes[1]):
                raise ModelError(f"`jlist` must be within reach of the counting field, got {j:g}.")
            return math.inf
        points.append(math.copysign(min(2.5 * abs(points[-1]), limit), offset))
    bounds = sorted([points[max(len(points) - 3, 0)], points[-1]])
    precision = {"xatol": 1e-7 * (bounds[1] - bounds[0])}
    return max(-float(minimize_scalar(loss, bounds=bounds, options=precision).fun), 0.0)


def rate_function(drazin: Drazin, counters: Sequence[Counter], jlist: Array) -> Array:
    theta, signs = Theta(drazin, counters), {c.weights[0] > 0 for c in counters}
    return np.array([_legendre(theta, signs, float(j)) for j in jlist])
