"""The counting term of baths, in which every transition adds an amount of its own.

Redfield's gain is tilted on its left side. A Lindblad form is tilted by half on each, which is the
same wherever a tile has one amount.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import product

import numpy as np

from qutip_fcs._linalg.operators.operator import Jump
from qutip_fcs._linalg.precision.eigenvectors import chained, means
from qutip_fcs._statistics.counters import GradedJump
from qutip_fcs._support.arrays import EPS, Array
from qutip_fcs._support.errors import ModelError

from .amplitudes import Amplitudes, Factor, Gain

# An amount is moved by this many times its error, to see what that does to a power of it.
_EXAGGERATION = 1024
# Amounts or rates that agree to this share of the largest are equal: above any of their errors.
_EQUAL = 1e-11
# Below this exponent, a tilt is held as its difference from 1.
_SMALL_EXPONENT = 0.5

#: It takes amounts as [entry, current] and an order in each, and returns that derivative at zero.
Derivative = Callable[[Array, Sequence[int]], Array]


def _power(amounts: Array, orders: Sequence[int]) -> Array:
    return np.asarray((amounts ** np.array(orders)).prod(axis=1))


def _falling_power(amounts: Array, orders: Sequence[int]) -> Array:
    return np.asarray((amounts - np.arange(orders[0])).prod(axis=1))


class BathExchange(Gain, GradedJump):
    """`weights` are by coupling, by energy or particles, and by current. NaN is not counted."""

    def __init__(self, amplitudes: Amplitudes, weights: Array) -> None:
        found, self.tiles = amplitudes.transitions, amplitudes.tiles
        self._is_named = ~np.isnan(weights[found.couplings, 0, 0])
        self.weights = np.nan_to_num(weights)
        of_energy, of_particles = self.weights[found.couplings].transpose(1, 0, 2)
        energy = -found.frequencies[:, None] * of_energy
        amounts = energy + found.particles[:, None] * of_particles
        self._errors = found.frequency_errors[:, None] * abs(of_energy)
        self._errors += EPS * (abs(energy) + (energy != 0) * abs(amounts))
        self._errors *= (found.frequencies != 0)[:, None]
        self._amounts = np.where(abs(amounts) > self._errors, amounts, 0.0)
        self._is_counted = self.tiles.any_in_tile(np.count_nonzero(self._amounts, axis=1))
        is_even = bool(self._is_even(self._amounts).all())
        self.is_halved = not (amplitudes.is_redfield or is_even)
        self.counts_events = is_even and not (amplitudes.is_redfield and self.tiles.has_coherences)
        largest = abs(self._amounts).max(axis=0, initial=0.0)
        self.units = tuple(math.ldexp(1.0, math.frexp(x)[1]) if x else 0.0 for x in largest)
        self.is_exact = not self._errors.any()
        self._derivatives: dict[tuple[int, ...], Jump] = {}
        super().__init__(amplitudes, [Factor(self._is_counted * 1.0)])

    def _is_even(self, values: Array) -> Array:
        """Tell which entries have the value of the first of their tile."""
        tiles = self.tiles
        differences = abs(values - values[tiles.starts[tiles.numbers]])
        return np.asarray(differences <= _EQUAL * abs(values).max(axis=0, initial=0.0))

    @cached_property
    def amounts(self) -> Array:  # type: ignore[override]
        return np.asarray(self._amounts[self.in_use(), 0])

    def _differentiated(self, derivative: Derivative, orders: Sequence[int], scale: Array) -> Jump:
        amounts, moved = (
            x * scale for x in (self._amounts, self._amounts + _EXAGGERATION * self._errors)
        )

        def factor(left: Sequence[int], share: float, count: int) -> Factor:
            rest = np.subtract(orders, left).tolist()
            values, others = (derivative(share * x, left) for x in (amounts, moved))
            errors = abs(others - values) / _EXAGGERATION + EPS * (sum(left) > 1) * abs(values)
            right = derivative(share * amounts, rest) if any(rest) else 1.0
            return Factor(count * self._is_counted * values, right, 2 * count * errors)

        if not self.is_halved:
            return Gain(self.amplitudes, [factor(orders, 1.0, 1)])
        # By Leibniz's rule; the terms with the two sides exchanged are equal.
        splits = [
            (k, tuple(np.subtract(orders, k))) for k in product(*(range(n + 1) for n in orders))
        ]
        return Gain(
            self.amplitudes,
            [
                factor(left, 0.5, math.prod(map(math.comb, orders, left)) * (1 + (left > right)))
                for left, right in splits
                if left >= right
            ],
        )

    def derivative(self, orders: tuple[int, ...]) -> Jump:
        if orders not in self._derivatives:
            scale = 1 / np.where(self.units, self.units, 1.0)
            self._derivatives[orders] = self._differentiated(_power, orders, scale)
        return self._derivatives[orders]

    def factorial_derivative(self, order: int) -> Jump:
        with np.errstate(over="ignore", invalid="ignore"):
            return self._differentiated(_falling_power, (order,), np.ones(1))

    def _tilt(self, s: float) -> tuple[Array, Array, Array]:
        """Return the factor of one side as 0 or 1 plus the rest, and the error of the product."""
        amounts, errors = self._amounts[:, 0], self._errors[:, 0]
        with np.errstate(all="ignore"):
            exponents = np.where(amounts != 0, s * amounts, 0.0) / (1 + self.is_halved)
            is_small = abs(exponents) < _SMALL_EXPONENT
            rest = np.where(is_small, np.expm1(exponents), np.exp(exponents))
            errors = np.nan_to_num((is_small + rest) * (abs(s) * errors + EPS * abs(exponents)))
            takes_part = self.amplitudes.left != 0
            if not np.isfinite(rest[takes_part] ** (1 + self.is_halved)).all():
                raise OverflowError
        counted = self._is_counted & takes_part
        return (
            is_small * counted * 1.0,
            np.where(counted, rest, 0.0),
            np.where(counted, errors, 0.0),
        )

    def tilted(self, s: float) -> Jump:
        one, rest, errors = self._tilt(s)
        if not self.is_halved:
            return Gain(self.amplitudes, [Factor(one), Factor(rest, 1.0, errors)])
        return Gain(self.amplitudes, [Factor(one, one), Factor(rest, 2 * one + rest, errors)])

    def flows(self, s: float) -> list[Jump]:
        one, rest, _ = self._tilt(s)
        right, amounts = one + rest if self.is_halved else 1.0, self._amounts[:, 0]
        parts = np.maximum(amounts, 0), np.minimum(amounts, 0)
        return [Gain(self.amplitudes, [Factor((one + rest) * p, right)]) for p in parts if p.any()]

    def parts(self, most: int) -> list[tuple[tuple[float, ...], Jump]] | None:
        (used,) = (
            self._is_counted & (self.amplitudes.left != 0) & self._amounts.any(axis=1)
        ).nonzero()
        labels, amounts = np.zeros(len(used), np.int64), self._amounts[used]
        for column, unit in zip(amounts.T, self.units, strict=True):
            labels = chained(column, _EQUAL * unit, labels)
        if self.is_halved or labels.max(initial=0) >= most:
            return None
        amounts, found = np.array([means(column, labels) for column in amounts.T]), []
        for label, first in zip(*np.unique(labels, return_index=True), strict=True):
            chosen = np.bincount(used, labels == label, len(self._amounts))
            found.append(
                (tuple(amounts[:, first].tolist()), Gain(self.amplitudes, [Factor(chosen)]))
            )
        return list(found)

    def detections(self) -> Jump:
        amplitudes, found = self.amplitudes, self.amplitudes.transitions
        events = self._is_named & self.tiles.any_in_tile(
            (amplitudes.left != 0) & (found.particles != 0)
        )
        is_whole = self._is_even(found.particles)
        if amplitudes.is_redfield:
            is_whole &= self._is_even(found.spectra * self._is_named)
        if not is_whole[events].all():
            cause = (
                "Redfield's gain is no jump where the spectrum differs between transitions that "
                "interfere, and can make a probability negative"
                if amplitudes.is_redfield
                else "a PERLind jump of a bosonic bath gives and takes a quantum in superposition"
            )
            raise ModelError(
                f"Waiting times need `current` to be a series of jumps, but {cause}. Use "
                '`approximation="unified"` or "secular", or "perlind" for a lead.'
            )
        return Gain(amplitudes, [Factor(events * 1.0)])
