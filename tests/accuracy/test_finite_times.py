"""Every finite-time cell is right within its stated error, and warns only where it must."""

import re

import numpy as np
import pytest

from . import driven_families, judge
from .timed_cells import FAMILIES, Cell, cells_of, constant_rows, driven_row, run
from .timed_columns import TIMED_COLUMNS

SEEDS = 2
ROWS = [
    *(driven_row(family, seed) for family in FAMILIES for seed in range(SEEDS)),
    *constant_rows(),
]
CELLS = [cell for row in ROWS for cell in cells_of(row)]
QUICK = (
    "(square_train|switches|chirp|stiff|otto|weak_drive|pump|huge_units)_0-(operators|rates)-"
    "(transient|distribution)-.*-8digits|(lone_pulse_0|otto_0-operators-joint)-.*8digits"
)
#: These cells may warn, as the rounding of a fast rate adds up over 1e8 counts or more.
UNSETTLED = r"(metastable|stiff|shelving|franck_condon|cat)_.*_log-.*-transient-.*"


def parameter(cell):
    marks = [pytest.mark.xdist_group(f"in_time_{cell.row.name}")]
    marks += [pytest.mark.long] * (not re.fullmatch(QUICK, cell.name))
    return pytest.param(cell, id=cell.name, marks=marks)


@pytest.mark.parametrize("cell", list(map(parameter, CELLS)))
def test_cell(cell):
    answer, truth = run(cell)
    if cell.form == "function":
        # A long train needs more samples than an operator gets. It must be right all the same.
        kept = [text for text in answer.warnings if "cannot be searched" not in text]
        answer = answer._replace(warnings=kept)
    is_unsettled = bool(re.fullmatch(UNSETTLED, cell.name))
    if faults := judge.faults(answer, truth, is_unsettled, cell.rtol, margin=1):
        pytest.fail("\n".join(faults), pytrace=False)


def assert_right(family, column, current):
    cell = Cell(driven_row(getattr(driven_families, family), 0), "operators", column, current)
    assert judge.faults(*run(cell), False, margin=1) == []


@pytest.mark.long
@pytest.mark.parametrize("column", ["transient", "density"])
@pytest.mark.parametrize("family", ["chirp", "modulated", "small_switch", "counter_rotating"])
def test_a_homodyne_current_with_a_weight(family, column):
    assert_right(family, column, "filtered")


@pytest.mark.long
@pytest.mark.parametrize(
    ("column", "current"),
    [("transient", "net"), ("transient", "homodyne"), ("distribution", "net")],
)
@pytest.mark.parametrize("family", ["switches", "modulated"])
def test_products_of_operators(family, column, current, monkeypatch):
    """Only models that are too large for the oracle take this way by themselves."""
    monkeypatch.setattr("qutip_fcs._models.driven.building.are_quicker", lambda *_: True)
    assert_right(family, column, current)


def test_the_quick_half_has_every_column():
    assert {c.column for c in CELLS if re.fullmatch(QUICK, c.name)} == set(TIMED_COLUMNS)


@pytest.mark.parametrize("column", TIMED_COLUMNS)
def test_a_slightly_wrong_answer_would_fail(column):
    cell = next(c for c in CELLS if c.column == column and re.fullmatch(QUICK, c.name))
    answer, truth = run(cell)
    off = answer._replace(values=answer.values + 2e-8 * np.asarray(truth.sizes))
    assert judge.faults(off, truth, False, cell.rtol, margin=1)
