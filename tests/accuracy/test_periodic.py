"""Periodic problems: models of the corpus, seen from a frame in which every operator turns."""

import warnings

import numpy as np
import pytest
import qutip
import scipy.sparse as sp

import qutip_fcs as fcs

from . import currents, judge
from .cells import Cell
from .columns import COLUMNS, ORDER
from .corpus import CASES

#: Each case, with the angular frequency of its frame in units of one over its typical time.
FRAMES = {
    "exceptional_decay": 3.0,
    "exceptional_wait_picohertz": 0.5,
    "random_4": 2.0,
    "random_5_gigahertz": 10.0,
    "weakly_driven_4": 1.0,
    "shelving_1e3": 1.0,
    "shuttle_4": 5.0,
    "cat_1": 1.0,
}
QUICK = "exceptional_decay-periodic-auto-cumulants-oneway"
CELLS = [
    Cell(case, "periodic", "auto", column, current, "")
    for case in CASES
    if case.name in FRAMES
    for column in ("cumulants", "factorial")
    for current in case.currents.split()
    if current in COLUMNS[column].currents and (column == "cumulants" or current == "oneway")
]


def turning(matrix, frequency, constant=0):
    """Return U A U†, where U = exp(-i frequency t) on every second basis state."""
    entries, terms = sp.coo_array(matrix), [constant] * (constant != 0)
    steps = entries.row % 2 - entries.col % 2
    for step in np.unique(steps).tolist():
        kept = steps == step
        index = entries.row[kept], entries.col[kept]
        part = qutip.Qobj(sp.csr_matrix((entries.data[kept], index), entries.shape))
        terms.append([part, lambda t, m=step: np.exp(-1j * m * frequency * t)] if step else part)
    return qutip.QobjEvo(terms, compress=False)


def periodic(model, frequency, current):
    energies = qutip.Qobj(sp.diags(frequency * (np.arange(model.dimension) % 2)).tocsr())
    c_ops = [turning(c, frequency) for c in model.c_ops]
    counted = currents.for_package(model, currents.WEIGHTS[current])
    places = {id(c): k for k, c in enumerate(model.c_ops)}
    counted.jumps = tuple(c_ops[places[id(jump)]] for jump in counted.jumps)
    H = turning(model.H, frequency, energies)
    return fcs.Problem(H, c_ops, current=counted, period=2 * np.pi / frequency)


@pytest.mark.parametrize(
    "cell",
    [pytest.param(c, id=c.name, marks=[pytest.mark.long] * (c.name != QUICK)) for c in CELLS],
)
def test_cell(cell):
    truth, _ = judge.prepare(cell)
    frequency = FRAMES[cell.case.name] / cell.case.times[1]
    kind = "ordinary" if cell.column == "cumulants" else "factorial"
    with warnings.catch_warnings(record=True) as caught, qutip.CoreOptions(auto_tidyup=False):
        warnings.simplefilter("always", fcs.AccuracyWarning)
        problem = periodic(cell.case.build(), frequency, cell.current)
        found = fcs.cumulants(problem, order=ORDER, kind=kind, options={"progress_bar": False})
    # A cumulant that is far below the first two is held to those, in the unit of the weights.
    units = max(abs(problem.current.weights)) ** np.arange(1, ORDER + 1)
    first = truth.sizes[:2] / units[:2]
    sizes = np.maximum(truth.sizes, max(first.min(), 1e-3 * first.max()) * units)
    answer = judge.Answer(found.values, found.error, [str(w.message) for w in caught])
    assert judge.faults(answer, truth._replace(sizes=sizes), unsettled=False) == []
