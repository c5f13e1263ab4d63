"""The resolvent of a generator at many frequencies, from one small subspace.

The subspace grows by solving at the frequency whose residual is worst (rational Krylov, after
Ruhe). Each factorisation then serves a whole band, and every frequency keeps its true residual.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.linalg as la

from .. import _memory
from .._typing import EPS, Array
from .derived import AtFrequency, Complexified
from .drazin import Drazin
from .gmres import orthogonalise
from .linear import LinearSolver, Record
from .operator import Jump, norm
from .secular import Secular

# Solves with each factorisation: enough to be worth building it.
_STEPS = 5
_ROUNDS = 150
# Keeps the solves regular at an undamped frequency, relative to that frequency.
_DAMPING = 1e-6
_SAFETY = 10


class _Subspace:
    """A basis V, held with L V and the sources as coordinates in an orthonormal frame."""

    def __init__(self, drazin: Drazin, sources: Sequence[Array], jumps: Sequence[Jump]) -> None:
        self._generator, self._jumps = drazin.generator, jumps
        self._steady = drazin.state()
        self._frame, self._used = np.empty((32, self._generator.size)), 0
        self._readings: list[list[float]] = []
        self._basis: list[Array] = []
        self._images: list[Array] = []
        self._sources = [self._coordinates(source) for source in sources]
        for source in sources:
            self.add(source)

    def __len__(self) -> int:
        return len(self._basis)

    def _coordinates(self, x: Array) -> Array:
        length = norm(x)
        overlaps, rest = orthogonalise(self._frame[: self._used], x.copy())
        if norm(rest) <= 4 * EPS * length or self._used == len(x):
            return overlaps
        if self._used == len(self._frame):
            _memory.require(1.5 * self._frame.nbytes, "the subspace of the spectrum")
            self._frame = np.concatenate([self._frame, np.empty((self._used // 2, len(x)))])
        self._frame[self._used] = unit = rest / norm(rest)
        self._readings.append([self._generator.trace(jump.apply(unit)) for jump in self._jumps])
        self._used += 1
        return np.append(overlaps, norm(rest))

    def _rows(self, vectors: list[Array]) -> Array:
        rows = np.zeros((len(vectors), self._used))
        for row, vector in zip(rows, vectors, strict=True):
            row[: len(vector)] = vector
        return rows

    def vector(self, coordinates: Array) -> Array:
        frame = self._frame[: len(coordinates)]
        real = coordinates.real @ frame
        return np.asarray(
            real + 1j * (coordinates.imag @ frame) if coordinates.imag.any() else real
        )

    def add(self, x: Array) -> Array:
        """Extend the basis by a real vector; return its part that was new."""
        coordinates = self._coordinates(x - self._generator.trace(x) * self._steady)
        _, rest = orthogonalise(self._rows(self._basis), coordinates.copy())
        if norm(rest) <= 1e-14 * norm(coordinates):
            return np.zeros_like(x)
        self._basis.append(rest / norm(rest))
        unit = self.vector(self._basis[-1])
        self._images.append(self._coordinates(self._generator.apply(unit)))
        return norm(rest) * unit

    def solve(self, frequencies: Array) -> tuple[Array, Array]:
        """Return the readings [jump, source, ω] of the solutions, and their residuals."""
        basis, images, sources = map(self._rows, (self._basis, self._images, self._sources))
        triangle, turn = la.schur(basis @ images.T, output="complex")
        z = 1j * frequencies
        y = np.repeat((turn.conj().T @ basis @ sources.T)[:, :, None], len(z), axis=2)
        for k in range(len(y) - 1, -1, -1):
            y[k] += np.tensordot(triangle[k, k + 1 :], y[k + 1 :], 1)
            y[k] /= z - triangle[k, k]
        x = np.tensordot(basis.T @ turn, y, 1)
        residuals = sources.T[:, :, None] - z * x + np.tensordot(images.T @ turn, y, 1)
        return np.tensordot(np.array(self._readings).T, x, 1), residuals


class _SecularInverse:
    """The no-jump back end at a frequency."""

    method, exact, patience, description = "no-jump", False, 300, "no-jump inverse"

    def __init__(self, space: Complexified, frequency: float) -> None:
        base = space.base
        form = base.block_form()
        drift = [stack / base.rate for stack in form.blocks()]
        self._space = space
        self._secular = Secular(form, drift, base.rate, 1j * frequency / base.rate)

    def solve(self, b: Array) -> Array:
        return self._space.pairs(self._secular(self._space.combination(b)))


def _solver_at(drazin: Drazin, space: Complexified, frequency: float) -> Callable[..., Array]:
    """Return a solver for L - i ω, by the back end that suited L, unless that was multigrid."""
    method, record = drazin.record.method, drazin.record
    settings = replace(drazin.settings, preconditioner=None, reuse_patience=None)
    if method == "no-jump":
        settings = replace(settings, preconditioner=_SecularInverse(space, frequency))
    settings = replace(settings, method="direct" if method == "direct" else "ilu")
    own = Record()
    linear = LinearSolver(AtFrequency(space, frequency), settings, _DAMPING * frequency, own)
    record.factorizations += 1

    def solve(b: Array, rtol: float) -> Array:
        solution = linear.solve(space.pairs(b), rtol)
        record.solves, record.iterations = record.solves + 1, record.iterations + solution.steps
        return space.combination(solution.x)

    return solve


def _at_zero(drazin: Drazin, b: Array, rtol: float) -> Array:
    return drazin.linear.solve(b.real + b.imag, rtol).x


def readings(
    drazin: Drazin,
    jumps: Sequence[Jump],
    sources: Sequence[Array],
    frequencies: Array,
    tolerance: Callable[[Array], Array],
) -> tuple[Array, float]:
    """Return tr[J (iω - L)^-1 b] as [jump, source, ω], for ω > 0 and traceless b.

    `tolerance` maps such readings to the absolute errors that they may have. Also returned is the
    largest ratio of estimated error to tolerance, which is above 1 if rounding stopped the work.
    """
    subspace, space = _Subspace(drazin, sources, jumps), Complexified(drazin.generator)
    if not len(subspace):
        return np.zeros((len(jumps), len(sources), len(frequencies)), complex), 0.0
    # How much of a unit residual reaches each reading, at worst so far.
    gains = np.array([jump.readout @ drazin.conditioning.response for jump in jumps])
    history: list[float] = []
    previous: Array | float = np.inf
    for round_number in range(_ROUNDS):
        values, residuals = subspace.solve(frequencies)
        errors = _SAFETY * gains[:, None, None] * np.linalg.norm(residuals, axis=0)
        allowed = tolerance(values)
        ratios = errors / allowed
        history.append(float(ratios.max()))
        if round_number > 1 and history[-1] <= 1:
            break
        # At the rounding floor the residuals stall, but the readings may well have settled.
        change = float((abs(values - previous) / allowed).max())
        relative = np.linalg.norm(residuals, axis=0).max() / max(map(norm, sources))
        if relative < 1e-9 and len(history) > 4 and history[-1] > 0.5 * min(history[:-3]):
            return values, min(history[-1], max(change * _SAFETY, history[-1] / 1000))
        previous = values
        _, source, worst = np.unravel_index(ratios.argmax(), ratios.shape)
        b = subspace.vector(residuals[:, source, worst])
        if round_number:
            solve = _solver_at(drazin, space, float(frequencies[worst]))
        else:
            solve = partial(_at_zero, drazin)
        for _ in range(_STEPS):
            if not b.any():
                break
            x = solve(b, min(max(0.01 / history[-1] if round_number > 1 else 0, 1e-11), 1e-3))
            gains = np.maximum(gains, [jump.readout @ abs(x) / norm(b) for jump in jumps])
            b = subspace.add(x.real.copy()) + (
                1j * subspace.add(x.imag.copy()) if x.imag.any() else 0
            )
        drazin.settings.progress("Spectrum", float((ratios.max(axis=(0, 1)) <= 1).mean()))
    else:
        return values, np.inf
    return values, history[-1]
