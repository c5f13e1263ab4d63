"""Reference statistics of a constant model at finite times, in ball arithmetic where it matters."""

from itertools import pairwise
from math import log2

import numpy as np
from exact_algebra import exponential, vector
from flint import acb, acb_mat, arb, ctx
from tilted_steps import LONG, MOST_IN_LONG, Equation, Steps

#: The bits with which to assemble the `Exact` model.
BITS = 640
# The differences at the fields -2h ... 2h that give h^n times the cumulants, to order h².
_DIFFERENCES = np.array([[0, -1, 1, 0], [0, 2, 2, 0], [-1, 2, -2, 1], [2, -8, -8, 2]]) / 2


def _in_long(matrix):
    result = np.zeros((matrix.size,) * 2, LONG)
    for key, ball in matrix.entries.items():
        result[key] = LONG(float(ball)) + float(ball - float(ball))
    return result


class Balls:
    """The methods of `Steps`, for an `Exact` model that starts in the basis state `level`."""

    def __init__(self, exact, level):
        self.exact = exact
        self.trace = [int(k < exact.dimension) for k in range(exact.size)]
        self.start = [int(k == level) for k in range(exact.size)]

    def _tilted(self, fields):
        """Return the generator with one field, real or complex, on each detector."""
        each = list(zip(fields, self.exact.signals, self.exact.homodyne, strict=True))
        terms = [(s if homodyne else s.expm1(), signal) for s, signal, homodyne in each]
        white = sum(s * s / 2 for s, _, homodyne in each if homodyne)
        return self.exact.generator.plus(terms, shift=0 * fields[0] + white)

    def cumulants(self, current, times):
        elapsed = [float(t - times[0]) for t in times]
        # The field times any count is below 2^-26, so the differences err by less than a rounding.
        bits = 26 + int(log2(2 + self.exact.signal(current).norm() * elapsed[-1]))
        with ctx.workprec(min(5 * bits + 200, BITS)):
            h = arb(2) ** -bits
            curves = (
                exponential(self._tilted([k * h * w for w in current]), chain=False)
                for k in (-2, -1, 1, 2)
            )
            logs = np.log([curve(self.trace, self.start, elapsed) for curve in curves])
            balls = (_DIFFERENCES @ logs).T / vector(h**n for n in (1, 2, 3, 4))
        return balls.astype(float), np.vectorize(lambda ball: float(ball.rad()))(balls)

    def generating(self, currents, fields, times):
        found = []
        with ctx.workprec(192):
            for field, high in zip(fields, fields.astype(float), strict=True):
                exact = vector(high) + vector((field - high).astype(float))
                angles = exact @ np.array([vector(current) for current in currents])
                generator = acb_mat(self._tilted([acb(0, x) for x in angles]).dense)
                states, known = [acb_mat([[x] for x in self.start])], {}
                for start, end in pairwise(times):
                    if (span := end - start) not in known:
                        known[span] = (generator * span).exp()
                    states.append(known[span] * states[-1])
                found.append([self.exact.trace(state.entries()) for state in states])
        balls = np.array(found).T
        return balls.astype(complex), np.vectorize(lambda ball: float(ball.rad()))(balls) + 2e-16

    def in_steps(self):
        with ctx.workprec(BITS):
            matrices = np.array([_in_long(x) for x in (self.exact.generator, *self.exact.signals)])

        def at(times):
            return np.broadcast_to(matrices, (len(times), *matrices.shape))

        return Steps(Equation(at, self.exact.homodyne, np.array(self.trace), np.array(self.start)))


def constant_oracle(exact, level, span):
    """Return floating-point steps where their rounding cannot add up over `span`, or else balls."""
    balls, eps = Balls(exact, level), np.finfo(LONG if exact.size <= MOST_IN_LONG else float).eps
    return balls.in_steps() if eps * exact.generator.norm() * span < 1e-12 else balls
