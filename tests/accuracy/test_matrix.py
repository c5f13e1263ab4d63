"""Every cell is right within its stated error, and warns only where it must."""

import re

import numpy as np
import pytest

import qutip_fcs
from qutip_fcs import AccuracyWarning, ConvergenceError, FCSSolver, ModelError, SteadyStateError

from . import generators, judge, unsettled
from .cells import CELLS, PINNED
from .columns import COLUMNS
from .timed_columns import TIMED_COLUMNS

REFUSALS = ConvergenceError, SteadyStateError
NO_COLUMN = {
    "not a statistic": "from_rates from_generator stats preconditioner truncation load_sweep grid",
    "returns `FCSSolver.rhoss`": "steadystate",
    "repeats `cumulants` over a list of models": "sweep converge",
    "the rows in test_circuit_events.py": "circuit_events",
    "the rows in test_periodic.py and test_periodic_drives.py": "floquet_cumulants",
    "`cumulants` of the rows in test_hierarchies.py": "heom_cumulants",
}


def parameter(cell, quick):
    marks = [pytest.mark.xdist_group(cell.case.name)] + [pytest.mark.long] * (not quick)
    return pytest.param(cell, id=cell.name, marks=marks)


@pytest.mark.parametrize("cell", [parameter(*entry) for entry in CELLS])
def test_cell(cell):
    if cell.method != "auto":
        try:
            judge.solves_cumulants(cell)
        except (ConvergenceError, AccuracyWarning):
            pytest.skip("this back end does not solve the model's cumulants")
    truth, ask = judge.prepare(cell)
    reason = unsettled.reason(cell)
    try:
        answer = ask()
    except REFUSALS:
        if reason is None:
            raise
        return
    except ModelError as error:
        # The rounding of a dense basis can hide a rare jump altogether.
        if not (reason and cell.form in generators.DENSE and "non-zero mean" in str(error)):
            raise
        return
    if reason and cell.column == "uncertainty_product" and np.isnan(answer.values):
        # That is its answer for a mean that rounding hides.
        assert cell.form in generators.DENSE
        return
    if cell.form in generators.FORMS:
        truth = generators.as_seen_in_basis(truth, cell, bool(reason), bool(answer.warnings))
    if faults := judge.faults(answer, truth, reason is not None):
        pytest.fail("\n".join(faults), pytrace=False)


@pytest.mark.parametrize("column", [name for name in COLUMNS if name != "steady_state"])
def test_error_bars_are_not_vacuous(column):
    """On an easy model they follow the true error or the rounding, and not just `rtol`."""
    ratios = []
    for cell, _ in CELLS:
        if (cell.case.name, *cell[1:4]) == ("random_4", "operators", "auto", column):
            truth, ask = judge.prepare(cell)
            answer = ask()
            actual = np.maximum(judge.deviations(answer, truth), judge.EPS * truth.sizes)
            known = np.isfinite(actual) & (actual > 0)
            ratios.extend(answer.errors[known] / actual[known])
    assert np.median(ratios) < 1e4


def test_every_public_statistic_has_a_column():
    methods = {name for name in dir(FCSSolver) if not name.startswith("_")}
    public = {name: getattr(qutip_fcs, name) for name in qutip_fcs.__all__}
    functions = {name for name, x in public.items() if callable(x) and not isinstance(x, type)}
    excused = {name for names in NO_COLUMN.values() for name in names.split()}
    assert (methods | functions) - excused == {
        column.public for column in (COLUMNS | TIMED_COLUMNS).values()
    }
    assert excused <= methods | functions


def test_the_quick_half_has_every_family_and_column():
    def covered(cells):
        return {part for c in cells for part in (c.case.name.split("_")[0], *c[1:])}

    assert covered(cell for cell, quick in CELLS if quick) == covered(cell for cell, _ in CELLS)


def test_every_pinned_or_unsettled_name_is_that_of_a_cell():
    for name in (*PINNED, *unsettled.UNSETTLED):
        assert any(re.fullmatch(name, cell.name) for cell, _ in CELLS), name
