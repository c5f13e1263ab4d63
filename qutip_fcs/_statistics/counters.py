"""What is counted, in the terms of the solvers."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._linalg.operator import Generator, Jump, MatrixJump
from .._linalg.wide import Wide, combine, widen
from .._typing import Array


class Counter(NamedTuple):
    """A detector: its jump, and what a detection adds to each of the currents."""

    jump: Jump
    weights: tuple[float, ...]
    efficiency: float
    #: If true, `jump` is c X + X c†, and the signal comes with white noise.
    homodyne: bool = False

    @property
    def strength(self) -> float:
        """The factor of `jump` in the mean signal, for a weight of 1."""
        return math.sqrt(self.efficiency) if self.homodyne else self.efficiency


def identity(generator: Generator) -> Jump:
    return MatrixJump(sp.eye_array(generator.size, format="csr"), generator.populations)


class Signal(Jump):
    """The superoperator whose trace is the mean of one current."""

    def __init__(self, generator: Generator, counters: Sequence[Counter], which: int = 0) -> None:
        self._size = generator.size
        self.terms = [(c.strength * c.weights[which], c.jump) for c in counters if c.weights[which]]
        self.readout = sum((abs(f) * jump.readout for f, jump in self.terms), np.zeros(self._size))

    def apply(self, x: Array) -> Array:
        return sum((f * jump.apply(x) for f, jump in self.terms), np.zeros(self._size))

    def apply_wide(self, x: Wide) -> Wide:
        return widen(combine([(0.0, x), *((f, jump(x)) for f, jump in self.terms)]))

    def matrix(self) -> sp.csr_array:
        return sum((f * jump.matrix() for f, jump in self.terms), sp.csr_array((self._size,) * 2))
