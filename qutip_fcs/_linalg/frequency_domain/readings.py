"""The readings f_ij = u_i·(iω - L)^-1 b_j, as the sums conj(f_ij) + f_ji, with their errors.

With r the residual of any x, and s that of any y for the transposed system with u as its source,

    u·(iω - L)^-1 b = u·x + y·r + s·(iω - L)^-1 r

exactly. So a dual solution y corrects a reading, and leaves an error of second order (the dual
weighted residual of Becker and Rannacher). Every residual here comes from the generator itself.
"""

from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from qutip_fcs._linalg.operators.complexified import by_parts
from qutip_fcs._linalg.operators.operator import Generator
from qutip_fcs._linalg.precision.wide import Vector, Wide, combine, head_sum, narrow, widen
from qutip_fcs._linalg.solvers.entrywise import length
from qutip_fcs._linalg.steady_state.source_state import sampled_error, still_falling
from qutip_fcs._support.arrays import EPS, Array

from .galerkin import Side, on_columns
from .single_frequency import Solve
from .sources import Sources

# The norm of the resolvent is only estimated, from below.
_SAFETY = 3
# The rounding of a product with L, in units of EPS times the size of its terms.
_ROUNDING = 4
_PASSES = 30
# What each pass at a single frequency asks of an iterative solver.
_REDUCTION = 1e-7


class Readings(NamedTuple):
    """Arrays [i, j, ω], Hermitian in i and j."""

    values: Array
    errors: Array
    #: The effect of the rounding of a ready-made generator, which no solver can lessen.
    input_errors: Array


def hermitian(f: Array) -> Array:
    return np.asarray(f.conj() + f.swapaxes(0, 1))


def _norms(z: Array, weights: Array) -> Array:
    """Return the norms along the first axis of a complex array, for each row of `weights`."""
    squares = on_columns(lambda columns: weights**2 @ np.square(columns), z)
    return np.asarray(np.sqrt(squares.real + squares.imag))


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
        residuals[:, j, w] = _wide_residual(
            generator, sources.precise[j], frequencies.item(w), parts
        )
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
    weights = np.array([np.ones(len(x)), sources.magnitudes])
    (x_norms, x_terms), (y_norms, y_terms) = _norms(x, weights), _norms(y, weights)
    (r_norms,), (s_norms,) = _norms(r, weights[:1]), _norms(s, weights[:1])
    r_terms = x_terms + frequencies * x_norms + np.linalg.norm(sources.b, axis=1)[:, None]
    r_rounding = _ROUNDING * (EPS**2 if wide else EPS) * r_terms
    s_rounding = EPS * (y_terms + frequencies * y_norms)
    read = on_columns(lambda columns: sources.readouts @ abs(columns), x)
    errors = (
        second_order(r_norms + r_rounding, s_norms + s_rounding, resolvent_norms)
        + y_norms[:, None] * (sources.errors[:, None] + r_rounding)
        + _ROUNDING * EPS * abs(read)
    )
    effects = [
        _products(y, on_columns(change.dot, x) + b.T[:, :, None])
        for (change, _), b in zip(sources.state.variations, sources.changes, strict=True)
    ]
    errors += 2 * EPS * abs(values)
    values, errors, *effects = (
        hermitian(part * sources.units[:, :, None]) for part in (values, errors, *effects)
    )
    return Readings(values, errors, np.zeros_like(errors) + sampled_error(effects))


def solved_alone(sources: Sources, solve: Solve, frequency: float) -> Readings:
    """Return the readings at one frequency, from its own solver and iterative refinement.

    Above the rate of a slow mode, f is far larger than the sum. So the sum is taken exactly, and
    the effect of each error on it is measured, not bounded.
    """
    state, readouts, count = sources.state, sources.readouts, len(sources.jumps)
    drazin, head = state.drazin, state.drazin.generator.populations

    def correction(residual: Array) -> Array:
        # The system is nearly singular along the steady states, which rounding feeds.
        return by_parts(drazin.decaying_part, solve(residual, _REDUCTION)).astype(complex)

    exact, errors = np.empty((2, count, count), object), np.zeros((count, count))
    of_input = np.zeros((len(sources.changes), count, count), complex)
    of_state = np.zeros((len(state.deviations), count, count), complex)
    for j, b in enumerate(sources.precise):
        parts, left = _refined(sources, b, frequency, correction)
        unit = Fraction(sources.b_units[j])
        exact[:, :, j] = [[unit * head_sum(J(part), head) for J in sources.jumps] for part in parts]
        x = narrow(parts[0]) + 1j * narrow(parts[1])
        errors[:, j] = (
            left
            + readouts @ (_ROUNDING * EPS * abs(x.real) + sources.relative_errors[j] * abs(x))
            + drazin.leak * length(abs(x)) * np.linalg.norm(readouts, axis=1)
        )
        for k, (change, _) in enumerate(state.variations):
            of_input[k, :, j] = sources.u @ correction(change @ x + sources.changes[k][j])
        for k, deviation in enumerate(state.deviations):
            of_state[k, :, j] = sources.u @ correction(sources.change(deviation)[j])
    real, imaginary = exact
    values = (real + real.T).astype(float) + 1j * (imaginary.T - imaginary).astype(float)
    errors = hermitian(errors * sources.units) + 2 * EPS * abs(values)
    errors += sum(abs(hermitian(effect * sources.units)) for effect in of_state)
    inherent = sampled_error([hermitian(effect * sources.units) for effect in of_input])
    return Readings(*(part[:, :, None] for part in (values, errors, 0 * errors + inherent)))


def _refined(
    sources: Sources, b: Vector, frequency: float, correction: Callable[[Array], Array]
) -> tuple[list[Vector], Array]:
    """Return the parts of the solution, and what each readout makes of the error that is left."""
    drazin, readouts = sources.state.drazin, sources.readouts
    x: list[Vector] = [Wide.zeros(drazin.generator.size)] * 2
    residual, steps = narrow(b), []
    for _ in range(_PASSES):
        step = correction(residual)
        x = [combine([(1.0, x[k]), (1.0, d.copy())]) for k, d in enumerate((step.real, step.imag))]
        steps.append(readouts @ abs(step))
        goals = max(_ROUNDING * EPS, drazin.leak) * (readouts @ abs(narrow(x[0])))
        if len(steps) > 1 and not still_falling(steps, goals):
            break
        residual = _wide_residual(drazin.generator, b, frequency, x)
    # Steps that shrink slowly leave an error far above the last of them.
    return x, np.where(steps[-1] <= goals, steps[-1], _PASSES * np.maximum(steps[-1], steps[-2]))
