"""Reference statistics at finite times, by steps between known breakpoints.

A constant piece takes an exponential in long doubles, and a smooth one Radau collocation. Each
result is computed twice, with other stages and squarings, and their difference is its radius.
Arrays of matrices are indexed [..., field, power of the counting field, row, column].
"""

from collections.abc import Callable
from functools import cache, reduce
from itertools import chain, pairwise
from math import ceil, factorial, inf, log2
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

ORDER, LONG = 4, np.longdouble
#: Long doubles have no BLAS, so an exponential of more unknowns is taken in doubles.
MOST_IN_LONG = 40
#: Steps are halved until the two runs agree to this.
SHARP = 2e-11
_FACTORIALS = np.array([factorial(k) for k in range(ORDER + 1)])


class Equation(NamedTuple):
    #: From times to real matrices [time, 1 + detector, row, column]: the generator comes first.
    at: Callable
    homodyne: Any
    trace: np.ndarray
    start: np.ndarray
    #: The times at which it, or a weight, is not smooth.
    edges: Any = ()
    #: From a time to a step that resolves the coefficients there; inf where they are constant.
    step: Callable = lambda _: inf


def natural_sizes(cumulants):
    """Return what `rtol` is relative to: the largest value of each order, or the first two."""
    sizes = abs(cumulants).max(axis=0)
    return np.maximum(sizes, max(sizes[:2].min(), sizes[:2].max() / 1000))


def _product(a, b):
    """Multiply two power series of matrices."""
    result = a[..., :1, :, :] @ b
    for k in range(1, a.shape[-3]):
        result[..., k:, :, :] += a[..., k : k + 1, :, :] @ b[..., :-k, :, :]
    return result


def _exponential(A, spare):
    if A.shape[-1] > MOST_IN_LONG:
        A = A.astype(complex if np.iscomplexobj(A) else float)
    squarings = spare + max(ceil(log2(4 * float(abs(A).sum(axis=(1, 2)).max()) + 1e-9)), 0)
    # This is exp - 1, which keeps the digits of a slow rate.
    A = change = term = A / 2.0**squarings
    for k in range(2, 15):
        term = _product(term, A) / k
        change = change + term
    for _ in range(squarings):
        change = 2 * change + _product(change, change)
    change[:, 0] += np.eye(A.shape[-1])
    return change


@cache
def _radau(stages):
    """Return the nodes in (0, 1], and the matrix that integrates from 0 to each."""
    x = legendre.legroots([0] * (stages - 1) + [-1, 1])
    x[-1] = 1
    integrals = legendre.legval(x, legendre.legint(np.eye(stages), lbnd=-1)).T
    return (x + 1) / 2, integrals @ np.linalg.inv(legendre.legvander(x, stages - 1)) / 2


def _collocated(tilted, mesh, stages):
    """Return the propagator of each step of the mesh."""
    (nodes, integrate), h = _radau(stages), np.diff(mesh)
    A = tilted((mesh[:-1, None] + h[:, None] * nodes).ravel())
    A = A.astype(complex if np.iscomplexobj(A) else float).reshape(len(h), stages, *A.shape[1:])
    n, scaled = A.shape[-1], h.astype(float)[:, None, None] * integrate
    blocks = np.einsum("sij,sjfpab->psfiajb", scaled, A, order="C")
    blocks = blocks.reshape(*blocks.shape[:3], stages * n, stages * n)
    system, found = np.eye(stages * n) - blocks[0], []
    for k in range(len(blocks)):
        source = sum(blocks[m] @ found[k - m] for m in range(1, k + 1))
        found.append(
            np.linalg.solve(system, source if k else np.tile(np.eye(n), (1, 1, stages, 1)))
        )
    return np.stack(found, axis=2)[..., -n:, :]


def _weights(current, t):
    return np.array([w(t) if callable(w) else w + 0 * t for w in current]).T


class Steps:
    """The statistics of an `Equation`. A current has a number or a function for each detector."""

    def __init__(self, equation):
        self.equation, self._homodyne = equation, np.array(equation.homodyne)
        self._unit = np.eye(len(equation.start))

    def _mesh(self, start, end, step, fineness):
        """Resolve the coefficients, and each mode until it has decayed."""
        generators = self.equation.at(start + (end - start) * np.linspace(0.01, 0.99, 9))[:, 0]
        modes, points = np.linalg.eigvals(generators.astype(float)).ravel(), [0.0]
        while points[-1] < end - start:
            fastest = abs(modes[modes.real * points[-1] > -30]).max()
            points.append(points[-1] + step / max(1, step * fastest / 3) / fineness)
        return start + (end - start) * (np.array(points, LONG) / points[-1])

    def _propagators(self, tilted, start, end, run, known):
        middle, (second, fineness) = np.array([(start + end) / 2]), run
        A, step = tilted(middle)[0], self.equation.step(middle[0])
        if step < inf:
            mesh = self._mesh(start, end, min(step, float(end - start)), fineness)
            at_once = max(20_000 // A.size, 1)

            def inside(t):
                # The last node is on the edge, where a coefficient may already have jumped.
                return tilted(np.minimum(t, end - 4 * np.spacing(abs(float(end)))))

            for k in range(0, len(mesh) - 1, at_once):
                yield from _collocated(inside, mesh[k : k + at_once + 1], 8 + 2 * second)
            return
        # With few counts in each part, little cancels in the cumulants.
        counts = float(abs(A[:, 1:2]).sum(axis=2).max(initial=0) * (end - start))
        parts = min(int(counts / 16), 200) + 1
        key = end - start, A.astype(complex).tobytes()
        if key not in known:
            known[key] = _exponential(A * (end - start) / parts, second)
        yield from [known[key]] * parts

    def _path(self, tilted, times, run):
        """Return the traces [time, field, power] of the count less its mean, and that mean."""
        trace, times = self.equation.trace, np.array(times, LONG)
        first = tilted(times[:1])[0]
        state, powers = np.zeros_like(first[..., :1]), np.arange(first.shape[1])
        state[:, 0, :, 0] = self.equation.start
        mean, known, found = LONG(0), {}, {times[0]: (state[..., 0] @ trace, 0)}
        inside = [t for t in self.equation.edges if times[0] < t < times[-1]]
        lags = powers[:, None] - powers
        for start, end in pairwise(np.unique([*times, *inside])):
            for propagator in self._propagators(tilted, start, end, run, known):
                state = _product(propagator, state)
                if len(powers) > 1:
                    gain = trace @ state[0, 1, :, 0]
                    shift = np.tril(((-gain) ** powers / _FACTORIALS)[lags])
                    state[0, :, :, 0], mean = shift @ state[0, :, :, 0], mean + gain
            found[end] = state[..., 0] @ trace, mean
        return tuple(np.array(x) for x in zip(*(found[t] for t in times), strict=True))

    def _twice(self, compute, sizes):
        for fineness in (1, 2, 4):
            rough, values = (compute((second, fineness)) for second in (0, 1))
            radii = np.maximum.accumulate(abs(values - rough)) + 1e-14 * sizes(values)
            if (radii <= SHARP * sizes(values)).all():
                break
        return values, radii

    def _series(self, current):
        """Return the tilted generator as a function of times."""
        powers, homodyne = np.arange(ORDER + 1), self._homodyne

        def tilted(t):
            matrices, weights = self.equation.at(t), _weights(current, t)
            gains = weights[..., None] ** powers / _FACTORIALS
            gains[:, homodyne, 2:] = 0
            A = np.einsum("tdp,tdab->tpab", gains, matrices[:, 1:])
            A[:, 0] = matrices[:, 0]
            A[:, 2] += (weights**2 @ homodyne / 2)[:, None, None] * self._unit
            return A[:, None]

        return tilted

    def periodic(self, current, period):
        """Return the long-time cumulants per unit time and their radii, from the map of a period.

        Its leading eigenvalue is expanded, so few counts should fall in a period.
        """
        trace, tilted = self.equation.trace, self._series(current)
        edges = np.unique([0, LONG(period), *(t for t in self.equation.edges if 0 < t < period)])

        def compute(run):
            steps = (self._propagators(tilted, *ends, run, {}) for ends in pairwise(edges))
            (maps,) = reduce(lambda a, b: _product(b, a), chain.from_iterable(steps)).astype(float)
            bordered = self._unit - maps[0] + np.outer(self._unit[0], trace)
            states, factors, logs = [np.linalg.solve(bordered, self._unit[0])], [1.0], [0.0]
            for n in range(1, ORDER + 1):
                gain = sum(maps[k] @ states[n - k] for k in range(1, n + 1))
                factors.append(trace @ gain)
                gain -= sum(factors[k] * states[n - k] for k in range(1, n + 1))
                states.append(np.linalg.solve(bordered, gain))
                logs.append(factors[n] - sum(k * logs[k] * factors[n - k] for k in range(n)) / n)
            rounding.append(
                1e-15 * np.linalg.cond(bordered) * np.maximum.accumulate(np.abs(factors[1:]))
            )
            return (np.array(logs) * _FACTORIALS / period)[None, 1:]

        rounding = []
        (values,), (radii,) = self._twice(compute, natural_sizes)
        return values, radii + rounding[-1] * _FACTORIALS[1:] / period

    def cumulants(self, current, times):
        """Return the first `ORDER` cumulants and their radii, as [time, order]."""
        tilted = self._series(current)

        def compute(run):
            traces, mean = self._path(tilted, times, run)
            _, _, m2, m3, m4 = (traces[:, 0] / traces[:, 0, :1] * _FACTORIALS).T
            return np.array([mean, m2, m3, m4 - 3 * m2**2], float).T

        return self._twice(compute, natural_sizes)

    def generating(self, currents, fields, times):
        """Return <exp(i Σ χ N)> and its radii as [time, field], for `fields` χ [field, current]."""
        homodyne = self._homodyne

        def tilted(t):
            matrices = self.equation.at(t)
            angles = np.einsum("fc,ctd->tfd", fields, [_weights(c, t) for c in currents])
            gains = np.where(homodyne, 1j * angles, np.expm1(1j * angles))
            A = matrices[:, :1] + np.einsum("tfd,tdab->tfab", gains, matrices[:, 1:])
            return (A - (angles**2 @ homodyne / 2)[..., None, None] * self._unit)[:, :, None]

        def compute(run):
            return self._path(tilted, times, run)[0][..., 0].astype(complex)

        return self._twice(compute, lambda _: 1.0)
