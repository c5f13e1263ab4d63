"""Reference statistics in ball arithmetic, sharing no code with the package.

The double-precision inputs are taken as exact. Operators are ``Qobj``, NumPy or SciPy matrices. The
cost grows as the sixth power of the Hilbert dimension: for cumulants, hundredths of a second at 6,
tenths at 10, several seconds at 18. A chain or a ring of rates costs in proportion to its length.
"""

from functools import cache, cached_property
from math import factorial, inf

import numpy as np
from exact_algebra import (
    Matrix,
    certified,
    exponential,
    is_positive,
    is_positive_definite,
    threshold,
    vector,
)
from exact_assembly import Detector, assemble
from flint import acb, arb


def lindblad_cumulants(H, c_ops, current, order, kind="ordinary"):
    """Return the first `order` cumulants of `current`, a list of (collapse operator, weight)."""
    detectors = [Detector(jump) for jump, _ in current]
    weights = tuple(float(weight) for _, weight in current)
    balls = certified(
        lambda: Exact(H, c_ops, detectors).cumulants(weights, order, kind),
        # A true zero has no relative accuracy: accept it once its ball underflows a double.
        lambda found: all(b.rel_accuracy_bits() >= 60 or b.abs_upper() < 1e-300 for b in found),
    )
    return np.array([0.0 if b.contains(0) else float(b.mid()) for b in balls])


def rate_cumulants(W, current, order, kind="ordinary"):
    """Return the first `order` cumulants for dp/dt = W p.

    `current` is a list of (matrix of counted rates, weight). The diagonal of W is ignored, and
    taken as minus the exact column sums of the rest.
    """
    return lindblad_cumulants(None, [W], current, order, kind)


def taylor(weight, order, kind):
    """Return the Taylor coefficients of exp(weight · x), or of (1 + x)^weight."""
    if kind not in ("ordinary", "factorial"):
        raise ValueError(f"kind must be 'ordinary' or 'factorial', got {kind!r}")
    coefficients = [arb(1)]
    for m in range(order):
        factor = arb(weight) - (m if kind == "factorial" else 0)
        coefficients.append(coefficients[-1] * factor / (m + 1))
    return coefficients


class Exact:
    """The statistics of one model, as balls at the precision in force when it is built.

    The arguments are those of `assemble`. A current is a tuple of weights, one for each detector.
    """

    def __init__(self, H, c_ops, detectors):
        self.generator, self.signals, self.index, self.dimension = assemble(H, c_ops, detectors)
        self.homodyne = [detector.phase is not None for detector in detectors]
        self.size = self.generator.size
        self.chain = self.size == self.dimension and len(self.generator.entries) <= 4 * self.size
        self._leading = {}
        for name in ("_bordered", "_exponential", "_resolved", "scgf", "cumulants", "signal"):
            setattr(self, name, cache(getattr(self, name)))

    def trace(self, x):
        return sum(x[: self.dimension])

    def signal(self, current):
        return Matrix({}, self.size).plus(zip(current, self.signals, strict=True))

    def _bordered(self, frequency):
        # The last population's equation follows from the others, so the trace takes its row.
        shifted = self.generator.plus(shift=acb(0, frequency) if frequency else 0)
        one = acb(1) if frequency else arb(1)
        return shifted.with_row(self.dimension - 1, [one] * self.dimension)

    def _solve(self, sources, frequency=0.0, trace=0):
        """Solve (L + iω) x = source for the x with this trace."""
        sources = [source.copy() for source in sources]
        for source in sources:
            source[self.dimension - 1] = arb(trace)
        return self._bordered(frequency).solve(sources, self.chain)

    @cached_property
    def state(self):
        return self._solve([vector([0] * self.size)], trace=1)[0]

    def density_matrix(self, x):
        """Return {(i, j): ball} for the coordinates `x`."""
        entries = {}
        for (i, j), value in zip(self.index, x, strict=True):
            z = acb(value) if i <= j else acb(0, -value)
            entries[i, j] = entries.get((i, j), 0) + z
            if i != j:
                entries[j, i] = entries.get((j, i), 0) + z.conjugate()
        return entries

    def drazin(self, x):
        return self._solve([x - self.state * self.trace(x)])[0]

    def means(self):
        """Return the mean signal of each detector."""
        return vector([self.trace(signal @ self.state) for signal in self.signals])

    def cumulants(self, current, order, kind="ordinary"):
        """Expand the leading eigenvalue, by Rayleigh-Schrödinger theory in the counting field."""
        gains, white = [], arb(0)
        for weight, signal, homodyne in zip(current, self.signals, self.homodyne, strict=True):
            if homodyne:
                gains.append((signal, [0, arb(weight)] + [0] * order))
                white += arb(weight) ** 2
            elif weight:
                gains.append((signal, taylor(weight, order, kind)))
        states, images, series = [self.state], [], []
        for n in range(1, order + 1):
            images.append([gain @ states[-1] for gain, _ in gains])
            source = vector([0] * self.size)
            for m in range(1, n + 1):
                for image, (_, coefficients) in zip(images[n - m], gains, strict=True):
                    source -= image * coefficients[m]
            series.append(-self.trace(source))
            if n < order:
                source += sum(states[n - m] * series[m - 1] for m in range(1, n + 1))
                states += self._solve([source])
        return vector(c * factorial(n) + white * (n == 2) for n, c in enumerate(series, start=1))

    def _readout(self, current):
        """Return the row vector of x -> tr J x."""
        row = [arb(0)] * self.size
        for (i, j), value in self.signal(current).entries.items():
            if i < self.dimension:
                row[j] += value
        return vector(row)

    @cached_property
    def _kicks(self):
        """The readout of each detector, and the traceless part of its J ρ."""
        rows = [self._readout(tuple(unit)) for unit in np.eye(len(self.signals)).tolist()]
        after = [signal @ self.state for signal in self.signals]
        return np.array(rows), [x - self.state * self.trace(x) for x in after]

    def _resolved(self, frequency):
        rows, kicks = self._kicks
        return -rows @ np.array(self._solve(kicks, frequency)).T

    def response(self, later, earlier, frequency):
        """Return the integral of e^{iωτ} <δI_later(τ) δI_earlier(0)> over τ > 0."""
        return acb(vector(later) @ self._resolved(frequency) @ vector(earlier))

    def silent(self, current):
        """Return the generator without the detected jumps of `current`."""
        return self.generator.plus((-1, s) for w, s in zip(current, self.signals, strict=True) if w)

    def _exponential(self, removed):
        return exponential(self.silent(removed), self.chain)

    def correlation(self, current, delays):
        row, after = self._readout(current), self.signal(current) @ self.state
        curve = self._exponential((0,) * len(current))(row, after, [abs(t) for t in delays])
        return curve - self.trace(after) ** 2

    def _after(self, start):
        x = self.signal(start) @ self.state
        return x / self.trace(x)

    def waiting_density(self, stop, start, times):
        """`stop` and `start` have weights 0 and 1."""
        return self._exponential(stop)(self._readout(stop), self._after(start), times)

    def waiting_moments(self, stop, start):
        """Return the mean and the variance."""
        silent = self.silent(stop)
        (first,) = silent.solve([self._after(start)], self.chain)
        (second,) = silent.solve([first], self.chain)
        return vector([-self.trace(first), 2 * self.trace(second) - self.trace(first) ** 2])

    def scgf(self, current, s):
        """Enclose θ(s): σ is above it exactly if (σ - L_s)^-1 maps 1 to a positive matrix."""
        if s == 0 or not any(current):
            return arb(0)
        terms, white = [], arb(0)
        for weight, signal, homodyne in zip(current, self.signals, self.homodyne, strict=True):
            if weight:
                field = arb(s) * weight
                terms.append((field if homodyne else -1 if s == -inf else field.expm1(), signal))
                white += field**2 / 2 if homodyne else 0
        tilted = self.generator.plus(terms)
        source = vector([-int(k < self.dimension) for k in range(self.size)])

        def probe(shift):
            (x,) = tilted.plus(shift=-shift).solve([source], self.chain)
            return self._is_positive(x), 1 / self.trace(x)

        nearby = current, f"{float(s):.10g}"
        guess = self._leading.get(nearby)
        if guess is None and not self.chain:
            guess = np.linalg.eigvals(tilted.rounded()).real.max()
        self._leading[nearby] = threshold(probe, tilted.norm(), guess, 64 if s == -inf else 112)
        return self._leading[nearby] + white

    def _is_positive(self, x):
        populations = x[: self.dimension]
        if any(p < 0 for p in populations) or not all(map(is_positive, populations)):
            return False
        if self.size == self.dimension:
            return True
        entries, levels = self.density_matrix(x), range(self.dimension)
        return is_positive_definite([[entries.get((i, j), acb(0)) for j in levels] for i in levels])
