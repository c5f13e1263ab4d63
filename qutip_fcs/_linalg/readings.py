"""The readings u·x of the solutions of (iω - L) x = b, with their errors.

With r the residual of any x, and s that of any y for the transposed system with u as its source,

    u·(iω - L)^-1 b = u·x + y·r + s·(iω - L)^-1 r

exactly. So a dual solution y corrects a reading, and leaves an error of second order (the dual
weighted residual of Becker and Rannacher). Every residual here comes from the generator itself.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._typing import EPS, Array
from .entrywise import length
from .frequency import FrequencySolvers, by_parts
from .galerkin import Side, on_columns
from .operator import Generator
from .sources import Sources, sampled_error
from .wide import Vector, Wide, combine, head_sum, narrow, widen

# The norm of the resolvent is only estimated, from below.
_SAFETY = 3
# The rounding of a product with L, in units of EPS times the size of its terms.
_ROUNDING = 4
_PASSES = 30
# What each pass at a single frequency asks of an iterative solver.
_REDUCTION = 1e-7


class Readings(NamedTuple):
    """Arrays [observable, source, ω]."""

    values: Array
    errors: Array
    #: The effect of the rounding of a ready-made generator, which no solver can lessen.
    input_errors: Array


def _norms(z: Array) -> Array:
    """Return the norms along the first axis of a complex array."""
    parts = z.view(float)
    squares = np.einsum("kiw,kiw->iw", parts, parts)
    return np.asarray(np.sqrt(squares[:, ::2] + squares[:, 1::2]))


def _products(y: Array, x: Array) -> Array:
    return np.asarray(np.einsum("kiw,kjw->ijw", y, x))


def second_order(r: Array, s: Array, resolvent_norms: Array) -> Array:
    """Bound the error of the corrected readings, given the norms of both kinds of residual."""
    return np.asarray(_SAFETY * resolvent_norms * s[:, None] * r)


def _wide_residual(generator: Generator, b: Vector, frequency: float, x: list[Vector]) -> Array:
    """Return ``b - (iω - L) x``, rounded only at the end. x is a real and an imaginary part."""
    real, imaginary = map(widen, x)
    return np.asarray(
        narrow(combine([(1.0, generator(real)), (frequency, imaginary), (1.0, b)]))
        + 1j * narrow(combine([(1.0, generator(imaginary)), (-frequency, real)]))
    )


def _wide_residuals(sources: Sources, frequencies: Array, x: Array) -> Array:
    generator, residuals = sources.state.drazin.generator, np.empty_like(x)
    for j, w in np.ndindex(x.shape[1:]):
        parts: list[Vector] = [x[:, j, w].real.copy(), x[:, j, w].imag.copy()]
        residuals[:, j, w] = _wide_residual(generator, sources.precise[j], frequencies[w], parts)
    return residuals


def checked(
    sources: Sources,
    sides: tuple[Side, Side],
    frequencies: Array,
    solutions: tuple[Array, Array],
    resolvent_norms: Array,
    *,
    wide: bool,
) -> Readings:
    """Return the readings of approximate solutions x and y, each [unknown, source, ω]."""
    (x, y), (primal, dual) = solutions, sides
    r = _wide_residuals(sources, frequencies, x) if wide else primal.residuals(frequencies, x)
    s = dual.residuals(frequencies, y)
    values = on_columns(sources.u.dot, x) + _products(y, r)
    magnitudes = sources.state.drazin.generator.magnitudes[:, None, None]
    y_norms = _norms(y)
    r_terms = _norms(magnitudes * x) + frequencies * _norms(x)
    r_terms += np.linalg.norm(sources.b, axis=1)[:, None]
    r_rounding = _ROUNDING * (EPS**2 if wide else EPS) * r_terms
    s_rounding = EPS * (_norms(magnitudes * y) + frequencies * y_norms)
    errors = (
        second_order(_norms(r) + r_rounding, _norms(s) + s_rounding, resolvent_norms)
        + y_norms[:, None] * (sources.errors[:, None] + r_rounding)
        + _ROUNDING * EPS * np.tensordot(sources.readouts, abs(x), 1)
    )
    if not wide:
        # The same reading from the other side shows rounding that the magnitudes do not foretell.
        errors += abs(values - on_columns(sources.b.dot, y).swapaxes(0, 1) - _products(s, x))
    effects = [
        _products(y, on_columns(change.dot, x) + b.T[:, :, None])
        for (change, _), b in zip(sources.state.variations, sources.changes, strict=True)
    ]
    found = values, errors, np.zeros_like(errors) + sampled_error(effects)
    return Readings(*(part * sources.units[:, :, None] for part in found))


def solved_alone(sources: Sources, solvers: FrequencySolvers, frequency: float) -> Readings:
    """Return the readings at one frequency, from its own solver and iterative refinement."""
    drazin, count = sources.state.drazin, len(sources.jumps)
    generator, solve = drazin.generator, solvers.at(frequency)

    def correction(residual: Array) -> Array:
        # The system is nearly singular along the steady states, which rounding feeds.
        x = solve(residual, _REDUCTION)
        return by_parts(drazin.decaying_part, x).astype(complex)

    values, errors = np.zeros((count, count), complex), np.zeros((count, count))
    effects = [np.zeros_like(values) for _ in sources.changes]
    for j, b in enumerate(sources.precise):
        parts, steps = _refined(sources, b, frequency, correction)
        for i, jump in enumerate(sources.jumps):
            means = (float(head_sum(jump(part), generator.populations)) for part in parts)
            values[i, j] = complex(*means) / sources.u_units[i]
        x = narrow(parts[0]) + 1j * narrow(parts[1])
        relative = _ROUNDING * EPS + sources.errors[j] / (sources.gross[j] + sources.errors[j] or 1)
        errors[:, j] = steps + relative * (sources.readouts @ abs(x))
        errors[:, j] += drazin.leak * length(abs(x)) * np.linalg.norm(sources.readouts, axis=1)
        changes = zip(effects, sources.state.variations, sources.changes, strict=True)
        for effect, (change, _), b_change in changes:
            effect[:, j] = sources.u @ correction(change @ x + b_change[j])
    found = values, errors, np.zeros_like(errors) + sampled_error(effects)
    return Readings(*(part * sources.units for part in found))


def _refined(
    sources: Sources, b: Vector, frequency: float, correction: Callable[[Array], Array]
) -> tuple[list[Vector], Array]:
    """Return the parts of the solution, and what each readout makes of the error that is left."""
    drazin, readouts = sources.state.drazin, sources.readouts
    generator = drazin.generator
    x: list[Vector] = [Wide.zeros(generator.size)] * 2
    residual, steps = narrow(b), []
    for _ in range(_PASSES):
        step = correction(residual)
        x = [combine([(1.0, x[k]), (1.0, d.copy())]) for k, d in enumerate((step.real, step.imag))]
        steps.append(readouts @ abs(step))
        sizes = readouts @ np.hypot(*map(narrow, x))
        settled = steps[-1] <= max(_ROUNDING * EPS, drazin.leak) * sizes
        stalled = steps[-1] > 0.5 * steps[-3] if len(steps) > 3 else False
        if len(steps) > 1 and (settled | stalled).all():
            break
        residual = _wide_residual(generator, b, frequency, x)
    # Steps that shrink slowly leave an error far above the last of them.
    return x, np.where(settled, steps[-1], _PASSES * np.maximum(steps[-1], steps[-2]))
