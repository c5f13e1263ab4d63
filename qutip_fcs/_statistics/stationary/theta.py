"""θ(s), the leading eigenvalue of the tilted generator, as a function of the counting field.

Both the scaled cumulant generating function and the rate function are computed from it.
"""

import math
from collections.abc import Sequence
from decimal import Decimal, localcontext
from fractions import Fraction
from functools import cache, cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from qutip_fcs._linalg.operators.derived import rescaled_term
from qutip_fcs._linalg.operators.operator import Jump, Terms
from qutip_fcs._linalg.precision.wide import Scalar
from qutip_fcs._linalg.steady_state.drazin import Drazin
from qutip_fcs._linalg.tilted.cycles import has_positive_cycle
from qutip_fcs._linalg.tilted.eigenvalue import LARGEST, Leading, Start, for_eigenvalues, leading
from qutip_fcs._linalg.tilted.shifted import Effort
from qutip_fcs._statistics.counters import Counter, GradedJump
from qutip_fcs._statistics.tolerance import (
    RELATIVE_ZERO,
    ROUNDED_INPUT,
    SAMPLES,
    SAMPLING_SAFETY,
    attainable,
    warn_past_rtol,
)
from qutip_fcs._support.arrays import EPS, Array
from qutip_fcs._support.errors import collected_warnings

from .cumulants import cumulants

# Large fields are reached by doubling, from this s times weight on, as each point supplies the
# scaling for the next.
_FIRST_STEP = 3.0
# The Taylor series is used where its terms must fall by this factor each.
_SERIES_RATIO = 1e-6
# More digits than double-double has, even when 1 is taken from e^s at s = EPS.
_DIGITS, _BITS = 80, 200
# A factor e^(s weight) is held exactly, in about this many binary digits at the most.
_MAX_EXPONENT = 1e8
RANGE_LIMITS = f"θ below {LARGEST:g}, and s times each weight below {_MAX_EXPONENT:g}"
_CAUSES = {
    "input": "It is this sensitive to the rounding of the model's own entries, as a coherent "
    "state of many quanta or an exceptional point is. Values nearer to the mean current may be "
    "less so. Displace a bosonic mode in such a state, and count c + alpha.",
    "matrix": ROUNDED_INPUT,
    "solver": "The eigenvalue is too ill-conditioned there. Values nearer to the mean current are "
    "better conditioned, and so are fewer atoms or quanta. If a bosonic mode is in a coherent "
    "state, displace it, and count c + alpha.",
}
# The first shift is at least these shares of the slowest decay rate, and of the guess, above the
# guess. A nearer one only makes the solves harder.
_MIN_MARGIN_OF_GAP, _MIN_MARGIN_OF_GUESS = 1e-3, 1e-6
# With exponential extrapolation, it is this share of the nonlinear part. Chosen by trial.
_GROWTH_MARGIN = 0.3
# A graded jump is split into at most this many.
_MOST_PARTS = 16
# The preconditioner of L is reused while the tilt is below this share of the typical rate.
_WEAK_TILT = 0.05


class Point(NamedTuple):
    """θ at one s, without the s²/2 of a homodyne current's white noise."""

    value: float
    error: float
    slope: float
    #: The slope with no cancellation between the jumps.
    activity: float
    #: Up to this size the value is zero within the rounding of the inputs.
    negligible: float
    #: The binary logarithm of the left eigenvector's diagonal.
    profile: Array
    #: The part of the error that is due to rounded input, and so changes smoothly with s.
    input_error: float = 0.0
    #: Whether the search had to give up its iterative solver for a factorisation.
    factorised: bool = False
    #: The factor by which the product of the two eigenvectors cancels.
    cancellation: float = 1.0


def _exponential(s: float, weight: float) -> Fraction:
    """Return e^(s weight) as a fraction. Its denominator is a power of 2, which keeps it fast."""
    if abs(s * weight) < EPS:
        x = Fraction(s) * Fraction(weight)
        return 1 + x * (1 + x / 2 * (1 + x / 3))
    if s * weight < -_MAX_EXPONENT:
        return Fraction(0)
    if s * weight > _MAX_EXPONENT:
        raise OverflowError
    with localcontext(prec=_DIGITS):
        power, rest = divmod(Decimal(s) * Decimal(weight), Decimal(2).ln())
        mantissa, shift = int(rest.exp() * 2**_BITS), int(power) - _BITS
    return Fraction(mantissa << max(shift, 0), 1 << max(-shift, 0))


def _split(counter: Counter) -> list[Counter]:
    """Split a graded jump into ordinary ones if it can be, as their factors are exact at any s."""
    jump = counter.jump
    if isinstance(jump, GradedJump) and (jump.is_exact or not any(jump.units)):
        parts = jump.parts(_MOST_PARTS)
        if parts is not None:
            return [Counter(part, weights, 1.0) for weights, part in parts]
    return [counter]


def _amounts(counter: Counter) -> Array:
    """Return the weight of a jump; for a graded one, that of each of its steps."""
    jump = counter.jump
    return jump.amounts if isinstance(jump, GradedJump) else np.array(counter.weights[:1])


class Theta:
    """θ(s) of one current. It remembers its points, which guide the search for the next."""

    def __init__(self, drazin: Drazin, counters: Sequence[Counter], rtol: float) -> None:
        # With no coherences, the sector holds just the states that `rho0` reaches.
        if drazin.generator.singles < drazin.generator.size:
            drazin.require_unique("large deviations")
        self._drazin, self._generator = drazin, drazin.generator
        self._counters = counters = [part for c in counters for part in _split(c)]
        self._rtol = rtol
        self._settings = for_eigenvalues(drazin.generator, drazin.settings)
        self.states = self._generator.populations
        self._without = cache(self._generator.without)
        self._rounding = cache(lambda operator, seed: operator.rounding(seed))
        with collected_warnings():
            (mean, self.noise), self.errors, _ = cumulants(drazin, counters, 2, "ordinary")
        self.homodyne = any(c.homodyne for c in counters)
        self.weights: list[float] = []
        for sizes in (abs(_amounts(c)) for c in counters if not c.homodyne):
            self.weights += {float(sizes[sizes > 0].min(initial=sizes.max())), float(sizes.max())}
        state, flat = abs(drazin.state()), np.zeros(self.states)
        activity = sum(
            c.strength * abs(c.weights[0]) * (c.moment(0).readout @ state) for c in counters
        )
        self.points = {0.0: Point(0.0, 0.0, float(mean), float(activity), 0.0, flat)}

    @cached_property
    def _uncounted(self) -> Terms:
        jumps = [c for c in self._counters if not c.homodyne]
        missed = [(1 - Fraction(c.efficiency), c.jump) for c in jumps if c.efficiency < 1]
        return [*self._without(tuple(c.jump for c in jumps)), *missed]

    def can_flow(self, sign: float) -> bool:
        """Tell whether the count can run on for ever in this direction."""
        counted = [(sign * _amounts(c), c.jump) for c in self._counters]
        return self.homodyne or has_positive_cycle(
            [(0.0, op) for _, op in self._uncounted] + counted
        )

    def _gains(self, s: float) -> Terms:
        """Return each counted jump with its factor in the tilted generator."""
        gains: Terms = []
        for c in self._counters:
            if c.homodyne:
                gains.append((Fraction(c.strength) * Fraction(s), c.jump))
            elif isinstance(c.jump, GradedJump):
                gains.append((Fraction(1), c.jump.tilted(s)))
            else:
                gains.append((Fraction(c.efficiency) * _exponential(s, c.weights[0]), c.jump))
        return gains

    def _tilted(self, gains: Terms) -> Terms:
        """Return the generator with these gains, in the form with the least cancellation.

        A gain that falls by more than a half is removed exactly, and added back with its new
        factor. For any other, the change is added to the generator.
        """
        removed: list[Jump] = []
        terms: Terms = []
        for c, (factor, jump) in zip(self._counters, gains, strict=True):
            change = factor if c.homodyne else factor - Fraction(c.efficiency)
            if not c.homodyne and (change < -0.5 or jump is not c.jump):
                removed.append(c.jump)
                change += 1
            terms.append((change, jump))
        return [*self._without(tuple(removed)), *terms]

    def _start(self, s: float) -> Start:
        """Return a starting point for the search, extrapolated from the nearest known points."""
        drazin, points = self._drazin, self.points
        least = _MIN_MARGIN_OF_GAP / (drazin.conditioning.inverse_norm or 1 / self._generator.rate)
        effort = Effort.ALL_BACKENDS if drazin.record.abandoned else Effort.FIRST_BACKEND
        if math.isinf(s):
            return Start(points[self._farthest(s)].value, least, points[0.0].profile, effort, None)
        known = sorted(points, key=lambda k: abs(k - s))
        nearest, step = points[known[0]], s - known[0]
        effort = Effort.DIRECT if nearest.factorised else effort
        profile, curvature, growth = nearest.profile, self.noise - self.homodyne, 0.0
        other = next((k for k in known[1:] if abs(step) / 4 <= abs(k - known[0]) < math.inf), None)
        if other is not None:
            span, second = known[0] - other, points[other]
            profile = profile + (profile - second.profile) * step / span
            curvature = (nearest.slope - second.slope) / span
            if nearest.slope * second.slope > 0 and self.weights:
                growth = math.log(nearest.slope / second.slope) / span
                growth = min(growth * step, max(self.weights) * abs(step))
        guess = nearest.value + nearest.slope * step * float(exprel(growth))
        margin = min(abs(curvature) * step**2, 2 * nearest.activity * abs(step))
        if growth:
            margin = _GROWTH_MARGIN * abs(nearest.slope * step * (exprel(growth) - 1))
        weak_tilt = points[0.0].activity * abs(s) < _WEAK_TILT * self._generator.rate
        iterative = self._settings.method != "direct" and not drazin.linear.inverse.exact
        inverse = drazin.linear.inverse if weak_tilt and iterative else None
        margin = max(margin, least, _MIN_MARGIN_OF_GUESS * abs(guess))
        return Start(guess, margin, profile, effort, inverse, nearest.cancellation)

    def _input_error(self, terms: Terms, result: Leading) -> float:
        """Estimate the effect of the rounding of the user's operators, from a few samples."""
        samples: list[Scalar] = [Fraction(0)] * SAMPLES
        for seed, (factor, operator) in product(range(SAMPLES), terms):
            for share, change in self._rounding(operator, seed) if factor else []:
                size, scaled = rescaled_term(
                    Fraction(factor) * Fraction(share), change, result.scaling
                )
                samples[seed] += size * result.pair.expectation(scaled)
        return math.hypot(*samples) / math.sqrt(len(samples))

    def eigenvalue(self, s: float) -> Point:
        """Solve the eigenproblem at one field. A subclass may do so by another method."""
        gains = self._gains(s)
        terms = self._tilted(gains)
        result = leading(self._generator, terms, self._settings, self._start(s), self._rtol)
        pair, slope, activity, term_size = result.pair, Fraction(0), 0.0, 0.0
        for c, (factor, jump) in zip(self._counters, gains, strict=True):
            weight, parts = c.weights[0], [(c.strength if c.homodyne else factor, jump)]
            if isinstance(c.jump, GradedJump):
                parts = [(1 / weight, part) for part in c.jump.flows(s)]
            for size, scaled in (rescaled_term(*part, result.scaling) for part in parts):
                flow = Fraction(weight) * Fraction(size) * Fraction(pair.expectation(scaled))
                slope, activity = slope + flow, activity + abs(float(flow))
                reach = abs(s) if c.homodyne else min(abs(s), 1 / abs(weight))
                term_size += abs(float(flow)) * reach
        rounding = self._input_error([*self._uncounted, *gains], result)
        if self._generator.has_exact_products:
            # Few rates may matter, and then all the samples can be small by chance.
            rounding += SAMPLING_SAFETY * self._generator.uncertainty * term_size
        if not pair.is_isolated and rounding > result.error:
            # At an exceptional point the first-order effect diverges, while θ moves by a root.
            rounding = result.error * math.sqrt(rounding / result.error)
        error = result.error + rounding + EPS * abs(pair.value)
        negligible = RELATIVE_ZERO * max(
            term_size, pair.magnitude if abs(pair.value) <= error else 0.0
        )
        return Point(
            pair.value,
            error if math.isfinite(error) else math.inf,
            float(slope),
            activity,
            negligible,
            result.profile,
            rounding,
            result.factorised,
            pair.cancellation,
        )

    def _series(self, s: float) -> Point | None:
        """Return the Taylor series at small s, where the eigenvalue may be lost in rounding."""
        fastest = sum(abs(c.weights[0]) * c.jump.readout.max() for c in self._counters)
        ratio = abs(s) * (fastest * self._drazin.conditioning.inverse_norm + sum(self.weights))
        if ratio > _SERIES_RATIO:
            return None
        zero, noise = self.points[0.0], self.noise - self.homodyne
        error = abs(s) * (self.errors[0] + abs(s) * (self.errors[1] + ratio * abs(noise)))
        return zero._replace(
            value=s * (zero.slope + s * noise / 2),
            error=error + ratio**2 * abs(s) * zero.activity,
            slope=zero.slope + s * noise,
            negligible=RELATIVE_ZERO * abs(s) * zero.activity,
        )

    def _farthest(self, s: float) -> float:
        """Return the known field that is farthest on the way to `s`."""
        return max((k for k in self.points if min(0, s) <= k <= max(0, s)), key=abs)

    def _limit(self, last: float, s: float) -> Point | None:
        """Return θ at `s` if it has settled since `last`, as where the count cannot flow."""
        point, before = self(s), self(last)
        change = abs(point.value - before.value)
        flat = change <= 2 * (point.error + before.error) + 4 * EPS * abs(point.value)
        suppressed = abs(last) * min(self.weights) > -math.log(EPS)
        if not (flat and suppressed) or self.can_flow(math.copysign(1.0, s)):
            return None
        return point._replace(error=point.error + change, slope=0.0)

    def _evaluate(self, s: float) -> Point:
        series = self._series(s)
        if series and series.error <= self._rtol * abs(series.value):
            return series
        all_vanish = math.isinf(s) and all(
            (np.sign(s) * _amounts(c) <= 0).all() for c in self._counters
        )
        while self.weights and not all_vanish:
            last = self._farthest(s)
            field = last + math.copysign(max(abs(last), _FIRST_STEP / max(self.weights)), s)
            if abs(s) <= abs(field):
                break
            if limit := self._limit(last, field):
                return limit
        point = self.eigenvalue(s)
        return series if series and series.error < point.error else point

    def __call__(self, s: float) -> Point:
        if s not in self.points:
            self.points[s] = self._evaluate(s) if self._counters else self.points[0.0]
        return self.points[s]

    def warn(self, what: str, where: Array, errors: Array, sizes: Array) -> None:
        """Warn of errors past `rtol`, with the cause of the least accurate θ."""
        worst = max(
            self.points.values(), key=lambda p: p.error / (abs(p.value) + p.negligible or 1.0)
        )
        rtol = attainable(self._settings.rtol, self._generator.uncertainty)
        cause = "matrix" if self._generator.is_ready_made else "input"
        cause = cause if 2 * worst.input_error > worst.error else "solver"
        reason = (cause == "input" and self._generator.rounding_cause) or _CAUSES[cause]
        warn_past_rtol(what, where, errors, sizes, rtol, reason)
