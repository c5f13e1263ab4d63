"""Ordinary, factorial and joint cumulants: the counting fields that each of them means."""

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import partial
from itertools import combinations_with_replacement, permutations

import numpy as np

from qutip_fcs._linalg.solvers.entrywise import UNDERFLOW
from qutip_fcs._linalg.steady_state.drazin import Drazin
from qutip_fcs._statistics.counters import Counter, GradedJump, identity, tolerated_negativity
from qutip_fcs._statistics.positivity import warn_if_indefinite, warn_if_negative
from qutip_fcs._statistics.tolerance import Estimated
from qutip_fcs._support.arrays import EPS, Array
from qutip_fcs._support.errors import ModelError

from .recursion import Index, Term, orders_needed
from .refinement import Estimate, estimate

# Weights that differ by at most this, relative to the largest, differ only by their rounding.
_PROPORTIONAL = 4 * EPS


def _power(factor: float, weights: Sequence[float], only: int | None, m: Index) -> Fraction:
    """Differentiate exp(weights · s), or its Taylor term of degree `only`."""
    if only not in (None, sum(m)):
        return Fraction(0)
    top, bottom = factor.as_integer_ratio()
    for (numerator, denominator), k in zip(map(float.as_integer_ratio, weights), m, strict=True):
        top, bottom = top * numerator**k, bottom * denominator**k
    return Fraction(top, bottom)


def _product(factors: Sequence[Sequence[float]], m: Index) -> Fraction:
    """Differentiate the product of weights · s, over the weights in `factors`."""
    if sum(m) != len(factors):
        return Fraction(0)
    fields = [k for k, count in enumerate(m) for _ in range(count)]
    terms = (zip(factors, chosen, strict=True) for chosen in permutations(fields))
    return Fraction(sum(math.prod(Fraction(w[k]) for w, k in term) for term in terms))


def _only_at(order: Index, value: Fraction, m: Index) -> Fraction:
    return value if m == order else Fraction(0)


def _falling_power(factor: Fraction, weight: Fraction, m: Index) -> Fraction:
    """Differentiate (1 + z)^weight."""
    return math.prod((weight - k for k in range(m[0])), start=factor)


def joint(drazin: Drazin, counters: Sequence[Counter], wanted: Sequence[Index]) -> Estimate:
    """Return the cumulants of the given orders in each current."""
    found = _joint(drazin, counters, wanted)
    for k, orders in enumerate(wanted):
        if sum(orders) == 2 and (sign := _variance_sign(counters, orders)):
            value, error = sign * float(found.values[k]), float(found.errors[k])
            if value < -error:
                error += tolerated_negativity(drazin, counters, len(orders))[
                    orders.index(max(orders))
                ]
                warn_if_negative("The noise c2", value, error)
    return found


def _variance_sign(counters: Sequence[Counter], orders: Index) -> float:
    """Return the sign that a second cumulant must have if its currents are proportional, else 0."""
    if max(orders) == 2:
        return 1.0
    if any(isinstance(c.jump, GradedJump) for c in counters):
        return 0.0
    weights = np.array([c.weights for c in counters]).reshape(-1, len(orders))
    pair = weights[:, np.flatnonzero(orders)].T
    if not pair.any(axis=1).all():
        return 0.0
    a, b = pair / abs(pair).max(axis=1, keepdims=True)
    return next((sign for sign in (1.0, -1.0) if abs(a - sign * b).max() <= _PROPORTIONAL), 0.0)


def _scaled(weights: Sequence[float], exponents: Sequence[int]) -> list[float]:
    return [math.ldexp(w, -e) for w, e in zip(weights, exponents, strict=True)]


def _joint(drazin: Drazin, counters: Sequence[Counter], wanted: Sequence[Index]) -> Estimate:
    # Counting in a unit near the weights keeps every order in range; a power of 2 is exact.
    exponents = [
        math.ceil(math.log2(max((abs(c.weights[k]) for c in counters), default=0.0) or 1.0))
        for k in range(len(wanted[0]))
    ]
    terms = []
    for counter in counters:
        weights = _scaled(counter.weights, exponents)
        derivative = partial(_power, counter.strength, weights)
        if isinstance(graded := counter.jump, GradedJump):
            terms += [
                Term(graded.derivative(m), partial(_only_at, m, derivative(None, m)))
                for m in orders_needed(wanted)[1:]
                if derivative(None, m)
            ]
        elif counter.factors:
            factors = [_scaled(factor, exponents) for factor in counter.factors]
            terms.append(Term(counter.jump, partial(_product, factors)))
        elif not counter.homodyne:
            terms.append(Term(counter.jump, partial(derivative, None)))
        else:
            terms.append(Term(counter.jump, partial(derivative, 1), rounded=True))
            white_noise = partial(_power, 1.0, weights, 2)
            terms.append(Term(identity(drazin.generator), white_noise, is_identity=True))
    values, errors, passes = estimate(drazin, terms, wanted)
    if any(exponents):
        values, errors = _in_units(values, errors, np.array(wanted) @ exponents)
    return Estimate(values, errors, passes)


def cumulants(drazin: Drazin, counters: Sequence[Counter], order: int, kind: str) -> Estimate:
    """Return the cumulants of one current, of orders 1 to `order`.

    Factorial cumulants come from the recursion itself, with (1 + z)^weight for e^(s weight):
    converting ordinary ones cancels badly at high order.
    """
    wanted = [(n,) for n in range(1, order + 1)]
    if kind == "ordinary":
        return joint(drazin, counters, wanted)
    refuse_homodyne(counters, 'kind="factorial"')
    terms = [
        Term(c.jump, partial(_falling_power, Fraction(c.efficiency), Fraction(c.weights[0])))
        for c in counters
        if not isinstance(c.jump, GradedJump)
    ]
    terms += [
        Term(c.jump.factorial_derivative(n), partial(_only_at, (n,), Fraction(1)))
        for c in counters
        if isinstance(c.jump, GradedJump)
        for (n,) in wanted
    ]
    found = estimate(drazin, terms, wanted)
    if order > 1:
        (f1, f2), (e1, e2) = found.values[:2].tolist(), found.errors[:2].tolist()
        warn_if_negative(
            "The noise c2 = f1 + f2",
            f1 + f2,
            e1 + e2 + tolerated_negativity(drazin, counters, 1)[0],
        )
    return found


def covariance(drazin: Drazin, counters: Sequence[Counter], count: int) -> Estimated:
    found = second_cumulants(drazin, counters, count)
    tolerated = np.diag(tolerated_negativity(drazin, counters, count))
    warn_if_indefinite("The noise c2", found.values, found.errors + tolerated)
    return found


def second_cumulants(drazin: Drazin, counters: Sequence[Counter], count: int) -> Estimated:
    """Return the covariance, without checking that it is positive."""
    pairs = list(combinations_with_replacement(range(count), 2))
    wanted = [tuple(pair.count(k) for k in range(count)) for pair in pairs]
    (i, j), matrices = np.transpose(pairs), np.empty((2, count, count))
    matrices[:, i, j] = matrices[:, j, i] = _joint(drazin, counters, wanted)[:2]
    return Estimated(*matrices)


def refuse_homodyne(counters: Sequence[Counter], what: str) -> None:
    if any(counter.homodyne for counter in counters):
        raise ModelError(
            f"`current` must count jumps for {what}, got a homodyne current, which has no discrete "
            "events. Count the collapse operator itself, or use `spectrum` or `correlation`."
        )


def _in_units(values: Array, errors: Array, exponents: Array) -> tuple[Array, Array]:
    with np.errstate(over="ignore", under="ignore"):
        scaled, scaled_errors = np.ldexp(values, exponents), np.ldexp(errors, exponents)
    if not (np.isfinite(scaled) & ((abs(scaled) > UNDERFLOW) | (abs(values) <= errors))).all():
        raise ModelError(
            f"`weights` of about 2**{exponents[0]} put the cumulants of this order outside double "
            "precision. Count in a unit closer to the weights."
        )
    return scaled, np.maximum(scaled_errors, UNDERFLOW)


def to_factorial(values: Array) -> Array:
    """Convert ordinary cumulants, summing the Stirling numbers of the first kind exactly."""
    exact, stirling, result = [Fraction(value) for value in values.tolist()], [1], []
    for n in range(len(exact)):
        result.append(float(sum(s * c for s, c in zip(stirling, exact, strict=False))))
        stirling = [a - (n + 1) * b for a, b in zip([0, *stirling], [*stirling, 0], strict=True)]
    return np.array(result)
