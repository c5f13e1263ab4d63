"""What is counted, in the terms of the solvers."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from qutip_fcs._linalg.operators.operator import Generator, Jump, MatrixJump, Sum
from qutip_fcs._linalg.steady_state.drazin import Drazin
from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import ModelError

# The square of a weight up to this, or down to its inverse, fits in double precision.
_LARGEST_WEIGHT = 1e150
# Redfield's and the PERLind equation conserve energy only to first order in the rates. What is left
# of a variance that should vanish is below this share of the shot noise, where they hold.
HIGHER_ORDER = 1e-3


class GradedJump(Jump):
    """A gain whose transitions each add an amount of their own to the currents.

    The `weights` of its `Counter` are its `units`.
    """

    #: For each current, a power of 2 above all its amounts; 0 if there are none.
    units: tuple[float, ...]
    #: What each of its `steps` adds to the first current.
    amounts: Array
    #: Whether the amounts have no errors.
    is_exact: bool
    #: Whether its tilt counts events. If not, that holds only to the order of an approximation.
    counts_events: bool

    @abstractmethod
    def derivative(self, orders: tuple[int, ...]) -> Jump:
        """Return a derivative of the tilted gain at zero, with the amounts in `units`."""

    @abstractmethod
    def factorial_derivative(self, order: int) -> Jump:
        """Return one by z, where e^s = 1 + z. Its amounts are as they are."""

    @abstractmethod
    def tilted(self, s: float) -> Jump:
        """Return the gain at that counting field, or raise `OverflowError`."""

    @abstractmethod
    def flows(self, s: float) -> list[Jump]:
        """Return the derivative of that by s, in one part for each sign of the amounts."""

    @abstractmethod
    def parts(self, most: int) -> list[tuple[tuple[float, ...], Jump]] | None:
        """Split it into jumps with one amount for each current, if that takes at most so many."""

    @abstractmethod
    def detections(self) -> Jump:
        """Return the gain of its events, whatever they add; refuse it if that is not positive."""


class Counter(NamedTuple):
    """A detector: its jump, and what a detection adds to each of the currents."""

    jump: Jump
    weights: tuple[float, ...]
    efficiency: float
    #: If true, `jump` is c X + X c†, and the signal comes with white noise.
    homodyne: bool = False
    #: If there are any, `jump` is a Taylor term of the tilted generator. Its coefficient is then
    #: the product of these weights times the fields, in place of exp(weights · s) - 1.
    factors: tuple[tuple[float, ...], ...] = ()
    #: False for a term that is not positive, such as the coupling of a hierarchy to a bath.
    is_detection: bool = True

    @property
    def strength(self) -> float:
        """The factor of `jump` in the mean signal, for a weight of 1."""
        return math.sqrt(self.efficiency) if self.homodyne else self.efficiency

    def moment(self, *currents: int) -> Jump:
        """Return what the product of the weights of these currents multiplies, in a derivative."""
        if not isinstance(self.jump, GradedJump):
            return self.jump
        return self.jump.derivative(tuple(map(currents.count, range(len(self.weights)))))


def rate_and_shot_noise(
    drazin: Drazin, counters: Sequence[Counter], which: int
) -> tuple[float, float]:
    """Return those of the jumps of one current, roughly."""
    rate = noise = 0.0
    for c in (c for c in counters if c.weights[which] and not c.homodyne):
        own, second = (
            drazin.generator.trace(j.apply(drazin.state()))
            for j in (c.jump, c.moment(which, which))
        )
        rate, noise = (
            rate + c.efficiency * own,
            noise + c.efficiency * c.weights[which] ** 2 * second,
        )
    return rate, noise


def tolerated_negativity(drazin: Drazin, counters: Sequence[Counter], count: int) -> Array:
    """Return how far below zero each variance may be, within the order of an approximation."""
    loose = [c for c in counters if isinstance(c.jump, GradedJump) and not c.jump.counts_events]
    return np.array(
        [HIGHER_ORDER * abs(rate_and_shot_noise(drazin, loose, k)[1]) for k in range(count)]
    )


def check_squares(counters: Sequence[Counter], what: str) -> None:
    """Refuse weights whose squares lie outside double precision."""
    for weights in zip(*(c.weights for c in counters), strict=True):
        largest = max(map(abs, weights))
        if largest and not 1 / _LARGEST_WEIGHT <= largest <= _LARGEST_WEIGHT:
            raise ModelError(
                f"`weights` of about {largest:g} put the {what} outside double precision. Count "
                "in a unit closer to the weights."
            )


def identity(generator: Generator) -> Jump:
    return MatrixJump(sp.eye_array(generator.size, format="csr"), generator.populations)


class Signal(Sum, Jump):
    """The superoperator whose trace is the mean of one current."""

    def __init__(self, generator: Generator, counters: Sequence[Counter], which: int = 0) -> None:
        terms = [
            (c.strength * c.weights[which], c.moment(which)) for c in counters if c.weights[which]
        ]
        super().__init__(generator.size, terms)
        self.readout = sum((abs(f) * jump.readout for f, jump in terms), np.zeros(self.size))
