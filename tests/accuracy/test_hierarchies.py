"""Every statistic of a hierarchy is right within its stated error, and warns if that exceeds 1%.

Unlike in `judge`, the stated error has no margin: it already includes a safety factor.
"""

import warnings
from functools import lru_cache

import numpy as np
import pytest

import qutip_fcs as fcs
from qutip_fcs._models.hierarchy.model import _SUPPORTED

from .hierarchies import ROWS

FREQUENCIES = [0.0, 0.4, -1.3, 5.0]
#: A result that is off by this share of its largest value must have warned.
TOLERATED = 0.01


def _orders(row, name):
    return range(1, 3 if name in row.energies else 4)


def cumulants(row, solver, exact, currents):
    found = {}
    for names in filter(None, (row.counts, row.energies)):
        found |= solver.cumulants({n: currents[n][0] for n in names}, _orders(row, names[0])[-1])
    for name, result in found.items():
        true = [exact.cumulant(*[currents[name][1]] * n) for n in _orders(row, name)]
        yield (
            result.values,
            result.stats["solve error"] if row.tests == "solve" else result.error,
            true,
        )


def factorial(row, solver, exact, currents):
    own, theirs = currents[row.counts[0]]
    c1, c2, c3 = (exact.cumulant(*[theirs] * n) for n in (1, 2, 3))
    result = solver.cumulants(own, 3, "factorial")
    yield result.values, result.error, [c1, c2 - c1, c3 - 3 * c2 + 2 * c1]


def _together(names, currents):
    """A homodyne detector cannot share its jump with a counter."""
    return zip(*(currents[name] for name in names if name != "homodyne"), strict=True)


def covariance(row, solver, exact, currents):
    own, theirs = _together(row.counts + row.energies, currents)
    true = [[exact.cumulant(a, b) for b in theirs] for a in theirs]
    yield *solver.covariance(own, return_error=True), true


def joint_cumulant(row, solver, exact, currents):
    pairs = [(row.counts[:2], (2, 1))] * (len(row.counts) > 1)
    pairs += [((row.counts[0], name), (1, 1)) for name in row.energies[-1:]]
    for names, orders in pairs:
        own, theirs = _together(names, currents)
        true = exact.cumulant(*[theirs[0]] * orders[0], theirs[1])
        yield *solver.joint_cumulant(own, orders, return_error=True), true


def spectrum(row, solver, exact, currents):
    own, theirs = currents[row.counts[-1]]
    true = [exact.spectrum(theirs, theirs, w).real for w in FREQUENCIES]
    yield *solver.spectrum(own, FREQUENCIES, return_error=True), true


def cross_spectrum(row, solver, exact, currents):
    own, theirs = _together(row.counts, currents)
    true = [[[exact.spectrum(a, b, w) for w in FREQUENCIES] for b in theirs] for a in theirs]
    yield *solver.cross_spectrum(own, FREQUENCIES, return_error=True), true


COLUMNS = [cumulants, factorial, covariance, joint_cumulant, spectrum, cross_spectrum]
# These go to the third order, for which a row that is otherwise converged may be too shallow.
THIRD_ORDER = cumulants, factorial, joint_cumulant
QUICK = {(ROWS[0].name, column) for column in (cumulants, covariance, cross_spectrum)}


def cell(row, column):
    marks = [pytest.mark.xdist_group(row.name)] + [pytest.mark.long] * (
        (row.name, column) not in QUICK
    )
    return pytest.param(row, column, id=f"{row.name}-{column.__name__}", marks=marks)


@lru_cache(maxsize=1)
def prepared(row):
    subject = row.build()
    return fcs.FCSSolver(subject.solver), subject


def recorded(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", fcs.TruncationWarning)
        return call(), [str(warning.message) for warning in caught]


@pytest.mark.parametrize(("row", "column"), [cell(r, c) for r in ROWS for c in COLUMNS])
def test_hierarchy(row, column):
    solver, (_, exact, currents, _) = prepared(row)
    answers, warned = recorded(lambda: list(column(row, solver, exact, currents)))
    assert answers
    for values, errors, true in (map(np.asarray, answer) for answer in answers):
        deviation, size = abs(values - true), abs(true).max()
        # Only `cumulants` tells the error of the solve apart, which is within `rtol`.
        stated = np.minimum(errors, 1e-8 * size) if row.tests == "solve" else errors
        assert (deviation <= stated + row.slack * size).all(), (deviation, errors)
        if row.tests == "truncations":
            assert warned or deviation.max() <= TOLERATED * size
            # The bars follow the error, where there is one to speak of.
            assert errors.max() <= 30 * deviation.max() + 3e-3 * size, (deviation, errors)
    if row.silent and column not in THIRD_ORDER:
        assert warned == []


@pytest.mark.long
@pytest.mark.parametrize(
    "row", [row for row in ROWS if "homodyne" in row.counts], ids=lambda row: row.name
)
def test_steady_state(row):
    subject = row.build()
    state, warned = recorded(lambda: fcs.steadystate(subject.solver))
    deviation = abs((state - subject.state).full()).max()
    assert warned or deviation <= (1e-10 if row.tests == "solve" else TOLERATED / 2)
    assert not (row.silent and warned)


def test_every_statistic_of_a_hierarchy_has_a_column():
    assert set(_SUPPORTED) - {column.__name__ for column in COLUMNS} == {"rhoss", "stats"}
