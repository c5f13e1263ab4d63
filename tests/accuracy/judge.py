"""Run one cell, and say what is wrong with its answer."""

import warnings
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from exact_algebra import certified
from flint import acb, arb, ctx

from qutip_fcs import AccuracyWarning

from . import currents
from .columns import COLUMNS, Subject
from .oracles import oracle

RTOL, EPS = 1e-8, 2.0**-52
#: The true error may be this many times the stated one.
MARGIN = 10
#: An error this far below the terms that cancel in a zero is at their rounding.
ROUNDING = 1e-12


class Truth(NamedTuple):
    values: np.ndarray
    radii: np.ndarray
    sizes: np.ndarray
    terms: np.ndarray

    def is_sharp(self):
        finite = np.isfinite(self.values)
        wide = ~(self.radii <= RTOL / 10 * np.maximum(self.sizes, EPS**2 * self.terms))
        return not (np.isnan(self.values) | (finite & wide)).any()


class Answer(NamedTuple):
    values: np.ndarray
    errors: np.ndarray
    warnings: list


@lru_cache(maxsize=1)
def _prepared(case):
    """Return the model, and a function from the precision to its oracle."""
    model = case.build()
    return model, cache(lambda _bits: oracle(model, "homodyne" in case.currents))


def _truth(question):
    true = np.asarray(question.true)
    values, radii = true.astype(complex), 0.0
    if true.dtype == object:
        radii = np.vectorize(lambda x: float(x.rad()) if isinstance(x, arb | acb) else 0.0)(true)
    sizes = abs(values) if question.size is None else question.size
    return Truth(*np.broadcast_arrays(values, radii, sizes, question.terms))


def prepare(cell):
    """Return the truth, and a function that gives the package's `Answer`."""
    model, oracle_at = _prepared(cell.case)
    current = currents.WEIGHTS[cell.current or "oneway"]
    pair = current, currents.partner(model, current)

    def pose():
        subject = Subject(cell.case, oracle_at(ctx.prec), cell.current, *pair)
        question = COLUMNS[cell.column].question(subject, cell.grid)
        return question, _truth(question)

    def answer():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", AccuracyWarning)
            solver = model.solver(cell.form, cell.method)
            found = question.ask(solver, *(currents.for_package(model, c) for c in pair))
        return Answer(*map(np.asarray, found), [str(warning.message) for warning in caught])

    question, truth = certified(pose, lambda posed: posed[1].is_sharp())
    rounding = EPS / 2 * np.nan_to_num(abs(truth.values), posinf=0)
    # The closed form of a coherent state has no cutoff: the model's is just below rounding.
    cutoff = 0.0 if model.amplitude is None else EPS * truth.terms
    return truth._replace(radii=truth.radii + rounding + cutoff + question.slack), answer


def solves_cumulants(cell):
    """Compute the cumulants of the cell's current on its back end, or raise."""
    model, _ = _prepared(cell.case)
    current = currents.for_package(model, currents.WEIGHTS[cell.current or "oneway"])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model.solver(cell.form, cell.method).cumulants(current)


def deviations(answer, truth):
    with np.errstate(invalid="ignore"):
        return np.where(answer.values == truth.values, 0.0, abs(answer.values - truth.values))


def faults(answer, truth, unsettled, rtol=RTOL, margin=MARGIN):
    """Return a line for each way in which the answer breaks the contract."""
    values, errors, warned = answer
    if not values.shape == errors.shape == truth.values.shape or np.iscomplexobj(errors):
        return [f"got shapes {values.shape} and {errors.shape} for {truth.values.shape}"]
    deviation, finite = deviations(answer, truth), np.isfinite(truth.values)
    zero = (abs(values) <= margin * errors + truth.radii) & (errors <= ROUNDING * truth.terms)
    # The package knows a size only through its own value.
    past = finite & ~zero & ~(errors <= 1.01 * rtol * truth.sizes)
    # An infinite error with a warning is the refusal of one point.
    refused = np.isinf(errors) & bool(unsettled and warned)
    checks = {
        "wrong beyond its error": ~(deviation <= margin * errors + truth.radii),
        "infinite in the wrong place": (np.isfinite(values) != finite) & ~refused,
        "stated to be exact": (errors == 0) & (deviation > truth.radii / 2),
        "past rtol, with no warning": past & (not warned),
    }
    lines = []
    for fault, where in checks.items():
        if where.any():
            at = tuple(np.argwhere(where)[0].tolist())
            true = truth.values[at] if truth.values[at].imag else truth.values[at].real
            lines.append(
                f"{fault} at {where.sum()} of {where.size} points, first at {list(at)}: "
                f"{values[at]:.15g} ± {errors[at]:.1e} for {true:.15g} "
                f"(off by {deviation[at]:.1e}, size {truth.sizes[at]:.1e})"
            )
    with np.errstate(invalid="ignore"):
        sizes = np.minimum(truth.sizes, np.fmax(abs(values), truth.sizes - deviation))
    if warned and not unsettled:
        lines.append(f"warned: {warned[0]}")
    elif warned and not (errors > 0.99 * rtol * sizes).any():
        lines.append(f"warned, though every error meets rtol: {warned[0]}")
    return lines
