"""Matrix elements f_ij = u_i·(iω - L)^-1 b_j, as the sums conj(f_ij) + f_ji, with their errors.

With r the residual of any x, and s that of any y for the transposed system with u as its source,

    u·(iω - L)^-1 b = u·x + y·r + s·(iω - L)^-1 r

exactly. So a dual solution y corrects an element, and leaves an error of second order (the dual
weighted residual of Becker and Rannacher). Every residual here comes from the generator itself.
"""

from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from qutip_fcs._linalg.operators.complexified import by_parts
from qutip_fcs._linalg.operators.operator import Generator, Matrix, Operator
from qutip_fcs._linalg.precision.wide import Vector, Wide, combine, head_sum, narrow, widen
from qutip_fcs._linalg.solvers.entrywise import safe_norm
from qutip_fcs._linalg.steady_state.source_state import sampled_error, still_improving
from qutip_fcs._support.arrays import EPS, Array

from .galerkin import System, on_columns
from .single_frequency import Solve
from .sources import Sources

# A safety factor, as the estimate of the resolvent's norm is a lower bound.
_SAFETY = 3
# The rounding of a product with L, in units of EPS times the size of its terms.
_ROUNDING = 4
# The most passes of refinement at a single frequency. Chosen by trial.
_MAX_PASSES = 30
# The factor by which each of those passes reduces the residual, with an iterative solver.
_REDUCTION = 1e-7


class Elements(NamedTuple):
    """Arrays [i, j, ω], Hermitian in i and j."""

    values: Array
    errors: Array
    #: The effect of rounding in a matrix that the user supplied, which no solver can reduce.
    input_errors: Array


def hermitian(f: Array) -> Array:
    return np.asarray(f.conj() + f.swapaxes(0, 1))


def _norms(z: Array, weights: Array) -> Array:
    """Return the norms along the first axis of a complex array, for each row of `weights`."""
    squares = on_columns(lambda columns: weights**2 @ np.square(columns), z)
    return np.asarray(np.sqrt(squares.real + squares.imag))


def _products(y: Array, x: Array) -> Array:
    return np.asarray(np.einsum("kiw,kjw->ijw", y, x))


def _images(operator: Operator, x: Array) -> Array:
    """Multiply the first axis of a complex array."""
    if isinstance(operator, Matrix):
        return on_columns(operator.apply, x) if x.ndim > 1 else operator.apply(x)
    return np.apply_along_axis(
        lambda z: operator.apply(z.real.copy()) + 1j * operator.apply(z.imag.copy()), 0, x
    )


def second_order_error(r: Array, s: Array, resolvent_norms: Array) -> Array:
    """Bound the error of the corrected elements, from the primal and dual residual norms."""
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


def corrected_elements(
    sources: Sources,
    systems: tuple[System, System],
    frequencies: Array,
    solutions: tuple[Array, Array],
    resolvent_norms: Array,
    *,
    wide: bool,
) -> Elements:
    """Return the elements from primal and dual solutions x and y, each [unknown, source, ω]."""
    (x, y), (primal, dual) = solutions, systems
    r = _wide_residuals(sources, frequencies, x) if wide else primal.residuals(frequencies, x)
    s = dual.residuals(frequencies, y)
    values = on_columns(sources.u.dot, x) + _products(y, r)
    weights = np.array([np.ones(len(x)), sources.magnitudes])
    (x_norms, x_terms), (y_norms, y_terms) = _norms(x, weights), _norms(y, weights)
    (r_norms,), (s_norms,) = _norms(r, weights[:1]), _norms(s, weights[:1])
    r_terms = x_terms + frequencies * x_norms + np.linalg.norm(sources.b, axis=1)[:, None]
    r_rounding = _ROUNDING * (EPS**2 if wide else EPS) * r_terms
    s_rounding = EPS * (y_terms + frequencies * y_norms)
    readout_terms = on_columns(lambda columns: sources.readouts @ abs(columns), x)
    errors = (
        second_order_error(r_norms + r_rounding, s_norms + s_rounding, resolvent_norms)
        + y_norms[:, None] * (sources.errors[:, None] + r_rounding)
        + _ROUNDING * EPS * abs(readout_terms)
    )
    effects = [
        _products(y, _images(change.generator, x) + change.b.T[:, :, None])
        + (0.0 if change.u is None else on_columns(change.u.dot, x))
        for change in sources.changes
    ]
    errors += 2 * EPS * abs(values)
    values, errors, *effects = (
        hermitian(part * sources.units[:, :, None]) for part in (values, errors, *effects)
    )
    return Elements(values, errors, np.zeros_like(errors) + sampled_error(effects))


def elements_by_refinement(sources: Sources, solve: Solve, frequency: float) -> Elements:
    """Return the elements at one frequency, from its own solver and iterative refinement.

    Above the rate of a slow mode, f is far larger than conj(f_ij) + f_ji. So that sum is taken in
    exact arithmetic, and the effect of each error on it is computed, as a bound would be too loose.
    """
    state, readouts, count = sources.state, sources.readouts, len(sources.jumps)
    drazin, head = state.drazin, state.drazin.generator.populations

    def correction(residual: Array) -> Array:
        # The system is nearly singular along the steady states, so rounding grows there.
        return by_parts(drazin.decaying_part, solve(residual, _REDUCTION)).astype(complex)

    exact, errors = np.empty((2, count, count), object), np.zeros((count, count))
    input_effects = np.zeros((len(sources.changes), count, count), complex)
    state_effects = np.zeros((len(state.deviations), count, count), complex)
    for j, b in enumerate(sources.precise):
        parts, remaining = _refined(sources, b, frequency, correction)
        unit = Fraction(sources.b_units[j])
        exact[:, :, j] = [[unit * head_sum(J(part), head) for J in sources.jumps] for part in parts]
        x = narrow(parts[0]) + 1j * narrow(parts[1])
        errors[:, j] = (
            remaining
            + readouts @ (_ROUNDING * EPS * abs(x.real) + sources.relative_errors[j] * abs(x))
            + drazin.admixture * safe_norm(abs(x)) * np.linalg.norm(readouts, axis=1)
        )
        for k, change in enumerate(sources.changes):
            input_effects[k, :, j] = sources.u @ correction(
                _images(change.generator, x) + change.b[j]
            )
            if change.u is not None:
                input_effects[k, :, j] += change.u @ x
        for k, deviation in enumerate(state.deviations):
            state_effects[k, :, j] = sources.u @ correction(sources.change(deviation)[j])
    real, imaginary = exact
    values = (real + real.T).astype(float) + 1j * (imaginary.T - imaginary).astype(float)
    errors = hermitian(errors * sources.units) + 2 * EPS * abs(values)
    errors += sum(abs(hermitian(effect * sources.units)) for effect in state_effects)
    input_errors = sampled_error([hermitian(effect * sources.units) for effect in input_effects])
    return Elements(*(part[:, :, None] for part in (values, errors, 0 * errors + input_errors)))


def _refined(
    sources: Sources, b: Vector, frequency: float, correction: Callable[[Array], Array]
) -> tuple[list[Vector], Array]:
    """Return the real and imaginary part of the solution, and its error in each readout."""
    drazin, readouts = sources.state.drazin, sources.readouts
    x: list[Vector] = [Wide.zeros(drazin.generator.size)] * 2
    residual, steps = narrow(b), []
    for _ in range(_MAX_PASSES):
        step = correction(residual)
        x = [combine([(1.0, x[k]), (1.0, d.copy())]) for k, d in enumerate((step.real, step.imag))]
        steps.append(readouts @ abs(step))
        goals = max(_ROUNDING * EPS, drazin.admixture) * (readouts @ abs(narrow(x[0])))
        if len(steps) > 1 and not still_improving(steps, goals):
            break
        residual = _wide_residual(drazin.generator, b, frequency, x)
    # Steps that shrink slowly leave an error far above the last of them.
    return x, np.where(
        steps[-1] <= goals, steps[-1], _MAX_PASSES * np.maximum(steps[-1], steps[-2])
    )
