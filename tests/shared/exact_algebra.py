"""Linear algebra on balls: solves, exponentials, and the root of a monotone test.

Vectors are NumPy arrays of flint balls. Where the working precision is too low for an answer,
flint and this module raise ZeroDivisionError, and `certified` tries again with more.
"""

import math
from collections import defaultdict
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from flint import acb, acb_mat, arb, arb_mat, ctx

PRECISIONS = (320, 1280, 5120)
# Above this size, squaring a chain's exponential costs more than stepping through its jumps.
_SQUARED = 40


def certified(compute, is_sharp):
    """Return ``compute()`` at the lowest precision at which its result `is_sharp`."""
    for bits in PRECISIONS:
        with ctx.workprec(bits):
            try:
                result = compute()
            except ZeroDivisionError:
                continue
            if is_sharp(result):
                return result
    raise ArithmeticError(f"no certified result at {bits} bits: is the steady state unique?")


def vector(numbers):
    return np.array([arb(x) if isinstance(x, int | float) else x for x in numbers], dtype=object)


def is_positive(ball):
    if not (ball > 0 or ball <= 0):
        raise ZeroDivisionError("the sign is not resolved")
    return ball > 0


class Matrix:
    """A square matrix, as {(row, column): ball}."""

    def __init__(self, entries, size):
        self.entries, self.size = entries, size

    def plus(self, terms=(), shift=0):
        """Return this matrix plus Σ factor · matrix over `terms`, plus `shift` on the diagonal."""
        entries = defaultdict(arb, self.entries)
        for factor, matrix in terms:
            if factor != 0:
                for key, value in matrix.entries.items():
                    entries[key] += factor * value
        for i in range(self.size):
            entries[i, i] += shift
        return Matrix(dict(entries), self.size)

    def with_row(self, row, values):
        kept = {key: value for key, value in self.entries.items() if key[0] != row}
        return Matrix(kept | {(row, j): value for j, value in enumerate(values)}, self.size)

    def __matmul__(self, x):
        result, x = [arb(0)] * self.size, list(x)
        for (i, j), value in self.entries.items():
            result[i] += value * x[j]
        return vector(result)

    def rounded(self):
        result = np.zeros((self.size, self.size))
        for key, value in self.entries.items():
            result[key] = float(value)
        return result

    def norm(self):
        sums = [0.0] * self.size
        for (_, j), value in self.entries.items():
            sums[j] += abs(float(value))
        return max(sums)

    @cached_property
    def dense(self):
        kind = acb_mat if isinstance(self.entries.get((0, 0)), acb) else arb_mat
        result = kind(self.size, self.size)
        for key, value in self.entries.items():
            result[key] = value
        return result

    def solve(self, columns, chain=False):
        """Solve for each of `columns`. A `chain`, a sparse rate equation, needs no pivoting."""
        if chain:
            return [self._substitute(list(b)) for b in columns]
        sides = type(self.dense)([list(b) for b in columns]).transpose()
        return [vector(x) for x in self.dense.solve(sides).transpose().tolist()]

    @cached_property
    def _factors(self):
        """Gaussian elimination in the given order: the multipliers, and the rows of U."""
        rows, below = [{} for _ in range(self.size)], [set() for _ in range(self.size)]
        for (i, j), value in self.entries.items():
            rows[i][j] = value
            below[j].add(i)
        multipliers = []
        for k, row in enumerate(rows):
            if row[k].contains(0):
                raise ZeroDivisionError("a pivot is not resolved")
            for i in (i for i in below[k] if i > k):
                factor = rows[i].pop(k) / row[k]
                multipliers.append((i, k, factor))
                for j, value in row.items():
                    if j > k:
                        rows[i][j] = rows[i].get(j, 0) - factor * value
                        below[j].add(i)
        return multipliers, rows

    def _substitute(self, x):
        multipliers, rows = self._factors
        for i, k, factor in multipliers:
            x[i] = x[i] - factor * x[k]
        for k in reversed(range(self.size)):
            x[k] = (x[k] - sum(v * x[j] for j, v in rows[k].items() if j > k)) / rows[k][k]
        return vector(x)


def is_positive_definite(rows):
    """Test a Hermitian matrix of balls by the pivots of its elimination."""
    rest = np.array(rows, dtype=object)
    while len(rest):
        if not is_positive(rest[0, 0].real):
            return False
        rest = rest[1:, 1:] - np.outer(rest[1:, 0], rest[0, 1:] / rest[0, 0])
    return True


def exponential(matrix, chain):
    """Return a function of (row, x, times) that gives row · exp(matrix t) x at each time."""
    return _Uniformised(matrix) if chain and matrix.size > _SQUARED else _Squared(matrix)


class _Squared:
    """Writes t in binary: repeated squares for its whole steps, a Taylor series for the rest."""

    def __init__(self, matrix):
        self.matrix = matrix.dense
        self.step = 2.0 ** -math.ceil(math.log2(16 * matrix.norm()))
        self.squares = [(self.matrix * self.step).exp()]

    def __call__(self, row, x, times):
        row, x = arb_mat([list(row)]), arb_mat([[value] for value in x])
        powers = [x]
        for k in range(1, ctx.prec // 10):
            powers.append(self.matrix * powers[-1] * (arb(self.step) / k))
        # Each further term is less than 1/16 of the last, in the 1-norm.
        rest = sum(abs(value) for value in powers[-1].entries()) * arb(0, 1)
        powers = arb_mat([[*power.entries()] for power in powers] + [[rest] * x.nrows()])
        results = []
        for t in times:
            steps, fraction = divmod(t / self.step, 1)
            weights = [arb(1), *(arb(fraction) ** k for k in range(1, powers.nrows() - 1)), 1]
            state, steps = (arb_mat([weights]) * powers).transpose(), int(steps)
            while len(self.squares) < steps.bit_length():
                self.squares.append(self.squares[-1] * self.squares[-1])
            for bit, square in enumerate(self.squares):
                if steps >> bit & 1:
                    state = square * state
            results.append((row * state)[0, 0])
        return vector(results)


class _Uniformised:
    """exp(W t) as a Poisson mixture of the powers of P = 1 + W / rate.

    P has no negative entry, so the rounding of a power in long doubles has a simple bound, which
    becomes the radius. Balls would take a hundred times as long.
    """

    def __init__(self, matrix):
        self.rate = arb(-1.001 * min(float(matrix.entries[i, i]) for i in range(matrix.size)))
        P = Matrix({}, matrix.size).plus([(1 / self.rate, matrix)], shift=1).entries
        self.P = sp.csr_array((_long(P.values()), tuple(np.array(list(P)).T)))
        self.rounding = float(np.finfo(np.longdouble).eps) * (np.diff(self.P.indptr).max() + 1) / 2

    def __call__(self, row, x, times):
        def window(t):
            # The Poisson weights outside it add up to less than 1e-30.
            mean = float(self.rate) * t
            width = 12 * math.sqrt(mean) + 50
            return range(max(int(mean - width), 0), int(mean + width))

        row, x = _long(row), _long(x)
        largest = float(abs(row).max() * abs(x).sum())
        states, rows, moments = np.array([x, abs(x)]).T, np.array([row, abs(row)]).T, []
        for _ in range(window(max(times)).stop):
            moments.append(np.einsum("ij,ij->j", rows, states))
            states = self.P @ states
        results = []
        for t in times:
            mean, steps = self.rate * t, window(t)
            weight = (-mean).exp() * mean**steps.start / arb.fac_ui(steps.start)
            total = bound = arb(0)
            for k in steps:
                high = float(moments[k][0])
                total += weight * (arb(high) + float(moments[k][0] - high))
                bound += weight * float(moments[k][1])
                weight *= mean / (k + 1)
            radius = bound * self.rounding * (steps.stop + len(x)) + 1e-30 * largest
            results.append(total + radius * arb(0, 1))
        return vector(results)


def _long(balls):
    return np.array([np.longdouble(float(b)) + float(b - float(b)) for b in balls])


def threshold(probe, bound, guess, bits):
    """Enclose the x in (-bound, bound) at which the first result of `probe(x)` turns true.

    Its second result passes through zero there, and steers secant steps. Bisection takes over
    when they stop shrinking, as in Brent's method.
    """
    low, high = arb(-1.37 * bound), arb(1.21 * bound)
    floor = arb(2) ** -(2 * ctx.prec // 3) * bound
    seen, steps = [], [high - low] * 2
    trials = [] if guess is None else [arb(guess) + 2.0**-k * bound for k in (44.3, 46.3)]
    while high - low > (tolerance := (abs(low + high) * arb(2) ** -bits + floor).mid()):
        x = (low + high) / 2
        if trials:
            x = trials.pop(0)
        elif len(seen) > 1 and not (seen[-1][1] - seen[-2][1]).contains(0):
            (before, f_before), (last, f_last) = seen[-2:]
            step = (f_last * (before - last) / (f_last - f_before)).mid()
            # Aim past the root, to close the bracket and never to land on a singular matrix.
            step += tolerance / 3 * (-1 if last == high else 1)
            if low < last + step < high and abs(step) < steps[-2] / 2:
                x = last + step
        x = x.mid()
        above, value = probe(x)
        low, high = (low, x) if above else (x, high)
        steps.append(abs(x - seen[-1][0]) if seen else high - low)
        seen.append((x, value.mid()))
    return low.union(high)
