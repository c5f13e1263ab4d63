"""The oracle for each model: `Exact`, or a closed form with the same methods."""

from functools import cache, reduce
from math import exp, factorial, inf

import numpy as np
import scipy.sparse as sp
from exact import Exact, taylor
from exact_algebra import vector
from flint import acb, acb_mat, arb

from .currents import EFFICIENCY, PHASE, detectors


def oracle(model, homodyne):
    if model.parts:
        return Independent(model, homodyne)
    return Direct(model, homodyne) if model.amplitude is None else Poissonian(model)


class Direct(Exact):
    """Ball arithmetic on the model's own matrices."""

    def __init__(self, model, homodyne):
        self.classical = model.H is None
        c_ops = [model.rates()] if self.classical else model.c_ops
        super().__init__(model.H, c_ops, detectors(model, homodyne))

    def _array(self, x):
        if not max(ball.rad() for ball in x) < 2.0**-64 * max(abs(ball.mid()) for ball in x):
            raise ZeroDivisionError("the vector is not resolved")
        if self.classical:
            return x.astype(float)
        result = np.zeros((self.dimension,) * 2, complex)
        for key, value in self.density_matrix(x).items():
            result[key] = complex(value)
        return result

    def steady_state(self):
        return self._array(self.state)

    def drazin_pair(self):
        """Return an operator X, complex where the model allows it, and its image."""
        rng = np.random.default_rng(0)
        sources = [vector((rng.integers(-64, 64, self.size) / 64).tolist()) for _ in range(2)]
        mixture = (1.0, 0.0 if self.classical else 1j)
        return tuple(
            sum(factor * self._array(x) for factor, x in zip(mixture, each, strict=True))
            for each in (sources, map(self.drazin, sources))
        )


def _preimage_pair(model):
    """Return X = L Y and a traceless Y, chosen so that X is exact in double precision."""
    populations = np.zeros(model.dimension)
    populations[:2] = 1, -1
    if model.H is None:
        return model.rates() @ populations, populations
    Y = np.diag(populations).astype(complex)
    drift = -1j * model.H - sum(c.conj().T @ c for c in model.c_ops) / 2
    return drift @ Y + Y @ drift.conj().T + sum(c @ Y @ c.conj().T for c in model.c_ops), Y


class Poissonian:
    """A cavity in a coherent state: its counts are Poissonian, and its quadratures white."""

    def __init__(self, model):
        self.model, self.photons = model, model.amplitude**2

    def steady_state(self):
        ket = np.cumprod([1, *(self.model.amplitude / np.diag(self.model.c_ops[0], 1))])
        return np.outer(ket, ket) / (ket @ ket)

    def drazin_pair(self):
        return _preimage_pair(self.model)

    def means(self):
        quadrature = 2 * (arb(EFFICIENCY) * self.photons).sqrt() * arb(PHASE).cos()
        return vector([self.photons, 0, arb(EFFICIENCY) * self.photons, quadrature])

    def cumulants(self, current, order, kind="ordinary"):
        *rates, quadrature = self.means()
        series = sum(
            r * vector(taylor(w, order, kind)) for r, w in zip(rates, current, strict=False)
        )
        series[1] += current[-1] * quadrature
        series[2:3] += arb(current[-1]) ** 2 / 2
        return vector(series[n] * factorial(n) for n in range(1, order + 1))

    def response(self, _later, _earlier, _frequency):
        return acb(0)

    def correlation(self, _current, delays):
        return vector([0] * len(delays))

    def waiting_density(self, stop, _start, times):
        rate = self.means() @ stop
        return vector(rate * (-rate * t).exp() for t in times)

    def waiting_moments(self, stop, _start):
        return vector((self.means() @ stop) ** -n for n in (1, 2))

    def scgf(self, current, s):
        mean = self.means() @ [float(weight != 0) for weight in current]
        if current[-1]:
            return mean * s + arb(s) ** 2 / 2
        return -mean if s == -inf else mean * (arb(s) * max(current)).expm1()

    def scgf_slack(self, current, s):
        """Return how far θ(s) of the rounded matrices may be from the closed form.

        The closed form is always an eigenvalue. But the others move by the rounding of the ladder
        operator times their condition number, and once that is of order 1 they can overtake it.
        """
        seen = EFFICIENCY if current[2] else 0 if current[-1] else 1
        change = seen * (exp(s * max(current)) - 1)
        moved = 2.0**-50 * self.photons * exp(-2 * self.photons * (1 + 2 * change))
        return moved if moved > 0.1 else 0.0


def _eigensystem(matrix):
    entries = np.array(matrix.tolist())
    unit = np.eye(len(entries), dtype=int)
    # With every jump counted, a rate matrix is diagonal, and its entries may repeat.
    if all(x.contains(0) for x in entries[unit == 0]):
        return entries.diagonal(), acb_mat(unit.tolist()), acb_mat(unit.tolist())
    try:
        return acb_mat(matrix).eig(left=True, right=True)
    except ValueError as error:
        raise ZeroDivisionError("the eigenvalues are not isolated") from error


class Independent:
    """Independent systems, all counted: θ, its derivatives and the correlations add up."""

    def __init__(self, model, homodyne):
        self.model = model
        self.parts = [Direct(part, homodyne and not k) for k, part in enumerate(model.parts)]
        self._modes = cache(self._modes)

    def _sum(self, name, currents, *arguments):
        """A homodyne detector sees the first part alone."""
        blind = [(*current[:-1], 0.0) for current in currents]
        return sum(
            getattr(part, name)(*(blind if k else currents), *arguments)
            for k, part in enumerate(self.parts)
        )

    def steady_state(self):
        return reduce(np.kron, (part.steady_state() for part in self.parts))

    def drazin_pair(self):
        X, Y = _preimage_pair(self.model)
        return X.toarray() if sp.issparse(X) else X, Y

    def means(self):
        return self._sum("means", [])

    def cumulants(self, current, order, kind="ordinary"):
        return self._sum("cumulants", [current], order, kind)

    def response(self, later, earlier, frequency):
        return self._sum("response", [later, earlier], frequency)

    def correlation(self, current, delays):
        return self._sum("correlation", [current], delays)

    def scgf(self, current, s):
        return self._sum("scgf", [current], s)

    def _modes(self, stop, start):
        """Return the λ and a of Σ a exp(λ t), the probability of no stop within t of a start."""
        exponents, idle, started = (vector([value]) for value in (0, 1, 0))
        for part in self.parts:
            values, left, right = _eigensystem(part.silent(stop).dense)
            traces = part.trace(np.array(right.tolist()))
            stationary, kicked = (
                traces * (np.array(left.tolist()) @ x)
                for x in (part.state, part.signal(start) @ part.state)
            )
            exponents = np.add.outer(exponents, vector(values)).ravel()
            started = (np.outer(started, stationary) + np.outer(idle, kicked)).ravel()
            idle = np.outer(idle, stationary).ravel()
        return exponents, started / started.sum()

    def waiting_density(self, stop, start, times):
        exponents, amplitudes = self._modes(stop, start)
        slopes = amplitudes * exponents
        return vector(-(slopes @ np.exp(exponents * t)).real for t in times)

    def waiting_moments(self, stop, start):
        exponents, amplitudes = self._modes(stop, start)
        mean = -(amplitudes / exponents).sum().real
        return vector([mean, 2 * (amplitudes / (exponents * exponents)).sum().real - mean**2])
