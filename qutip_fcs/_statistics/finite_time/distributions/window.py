"""The range of a count that is kept at each time, and a first guess of it from four cumulants."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import lambertw

from qutip_fcs._support.arrays import Array

from .lattice import Lattice

# A variance below this share of the largest, or of a jump's square, is too rough to divide by.
_ROUGH = 1e-4
# Bennett's bound loses digits for a jump below this share of the deviation, and fails for a
# variance of zero, so it takes at least the second share of a jump's square.
_SMALLEST_JUMP, _SMALLEST_VARIANCE = 1e-3, 1e-12


class Window(NamedTuple):
    """`size` values of a count, `step` apart. The transform gives the count modulo that range."""

    lattice: Lattice
    step: float
    size: int
    #: By time: the lowest value, in steps.
    firsts: Array

    @classmethod
    def around(cls, lattice: Lattice, step: float, size: int, centres: Array) -> "Window":
        """Centre it, in steps, but keep within the limits of the count as far as it can."""
        firsts = np.minimum(np.ceil(centres - size / 2), lattice.highest + 1 - size)
        firsts = np.maximum(firsts, lattice.lowest)
        if lattice.fall and not lattice.rise:
            firsts = np.minimum(firsts, 1 - size)
        return cls(lattice, step, size, firsts.astype(np.int64))

    @classmethod
    def covering(cls, lattice: Lattice, step: float, lows: Array, highs: Array) -> "Window":
        """Hold these integer ranges. An odd size needs the fewest fields for each value."""
        return cls.around(lattice, step, int((highs - lows).max() + 1) | 1, (lows + highs) / 2)

    def angles(self, indices: Array) -> Array:
        """Return fields by their numbers. Those that a doubling keeps have the same bits."""
        return np.asarray(2 * np.pi * (indices / self.size) / self.step)

    def widened(self) -> "Window":
        return self.around(self.lattice, self.step, 2 * self.size, self.firsts + self.size // 2)

    def refined(self) -> "Window":
        return Window(self.lattice, self.step / 2, 2 * self.size, 2 * self.firsts)

    def trimmed(self, probabilities: Array, tail: float) -> "Window":
        """Drop up to `tail` on each side, given the probabilities [time, position]."""
        below, above = (
            (abs(rows.cumsum(axis=1)) > tail).argmax(axis=1)
            for rows in (probabilities, probabilities[:, ::-1])
        )
        highs = self.firsts + self.size - 1 - above
        return self.covering(self.lattice, self.step, self.firsts + below, highs)

    @property
    def is_two_sided(self) -> Array:
        """By time: whether the count can lie on either side of it."""
        below = self.firsts > self.lattice.lowest
        return np.asarray(below & (self.firsts + self.size <= self.lattice.highest))

    @property
    def is_complete(self) -> bool:
        """Whether it holds every value that the count can take."""
        return self.size > self.lattice.highest - self.lattice.lowest


def _bennett(variance: Array, jump: Array, tail: float) -> Array:
    """Return how far past its mean Bennett's bound on a sum of such jumps has fallen to `tail`."""
    jump = np.maximum(jump, _SMALLEST_JUMP * np.sqrt(variance))
    level = -math.log(tail) * jump**2 / variance
    return np.asarray(variance / jump * np.expm1(1 + lambertw((level - 1) / math.e).real))


def guessed(lattice: Lattice, step: float, cumulants: Array, tail: float) -> Window:
    """Return a window that should miss about `tail`, given two to four cumulants [time, order].

    The count is pictured as two modes, plus a sum of jumps. It is only a guess: a narrow window
    costs a doubling, and a wide one more fields.
    """
    known = np.zeros((4, len(cumulants)))
    known[: cumulants.shape[1]] = (
        cumulants.T[:4] / step ** np.arange(1, 5)[: cumulants.shape[1], None]
    )
    mean, variance, third, fourth = known
    unit = max(lattice.fall, lattice.rise, 1) ** 2
    variance = np.maximum(variance, _SMALLEST_VARIANCE * unit)
    divisor = np.maximum(variance, _ROUGH * max(variance.max(), unit))
    # For a Poisson count both are the size of its jump.
    skew, kurtosis = third / divisor, np.sqrt(np.maximum(fourth, 0) / divisor)
    # This is 1 for two sharp modes, and no more than 0 for a sum of independent jumps.
    bimodality = np.clip((skew**2 - fourth / divisor) / (2 * divisor), 0, 1)
    bimodality *= cumulants.shape[1] > 3
    rest = np.maximum((1 - bimodality) * variance, _SMALLEST_VARIANCE * unit)
    markov = ((abs(fourth) + 3 * variance**2) / tail) ** 0.25

    def reach(lean: Array, least: int) -> Array:
        mode = bimodality**0.25 * (lean / 2 + np.sqrt(lean**2 / 4 + variance))
        even = np.sqrt(np.maximum(kurtosis**2 - lean**2, 0))
        jump = np.sqrt(1 - bimodality) * np.where(lean > 0, np.maximum(lean, kurtosis), even)
        return np.asarray(np.minimum(mode + _bennett(rest, np.maximum(jump, least), tail), markov))

    lows = np.floor(mean - reach(-skew, lattice.fall))
    highs = np.ceil(mean + reach(skew, lattice.rise))
    lows, highs = np.clip([lows, highs], lattice.lowest, lattice.highest)
    return Window.covering(lattice, step, lows, highs)
