"""What is counted, in the terms of the solvers."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from qutip_fcs._linalg.operators.operator import Generator, Jump, MatrixJump, Sum
from qutip_fcs._support.errors import ModelError

# The square of a weight up to this, or down to its inverse, fits in double precision.
_LARGEST_WEIGHT = 1e150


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
        terms = [(c.strength * c.weights[which], c.jump) for c in counters if c.weights[which]]
        super().__init__(generator.size, terms)
        self.readout = sum((abs(f) * jump.readout for f, jump in terms), np.zeros(self.size))
