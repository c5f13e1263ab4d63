"""The Radau IIA collocation rule on [0, 1]. With s nodes it has order 2s - 1, and is L-stable."""

import math
from fractions import Fraction
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import roots_jacobi

from qutip_fcs._linalg.precision.parts import Parts
from qutip_fcs._support.arrays import Array


class Rule(NamedTuple):
    """Its matrices act on the values of a polynomial at the nodes, less its value at 0."""

    #: The last one is 1.
    nodes: Array
    #: Of the quadrature.
    weights: Array
    #: It gives the derivative at the nodes. In double-double precision, for the rounded nodes.
    derivative: Parts
    #: It undoes `derivative`.
    integral: Array
    #: It gives the last two Chebyshev coefficients.
    tail: Array


@cache
def radau(stages: int) -> Rule:
    """Return the rule with that many nodes."""
    nodes = np.append((roots_jacobi(stages - 1, 1, 0)[0] + 1) / 2, 1.0)
    points = [Fraction(0), *map(Fraction, nodes)]
    spreads = [math.prod(p - q for q in points if q != p) for p in points]
    derivative = np.empty((2, stages, stages))
    for i, j in np.ndindex(stages, stages):
        p, q = points[i + 1], points[j + 1]
        if i == j:
            entry = sum(1 / (p - other) for other in points if other != p)
        else:
            entry = spreads[i + 1] / spreads[j + 1] / (p - q)
        derivative[:, i, j] = float(entry), float(entry - Fraction(float(entry)))
    integral = np.linalg.inv(derivative[0])
    series = np.linalg.inv(chebyshev.chebvander(np.append(-1.0, 2 * nodes - 1), stages))
    return Rule(nodes, integral[-1] / integral[-1].sum(), derivative, integral, series[-2:, 1:])
