"""Which cells there are, and which of them are in the quick half."""

from typing import NamedTuple
from zlib import crc32

from .columns import COLUMNS
from .corpus import CASES, Case
from .currents import ONE_WAY

BACK_ENDS = ("direct", "ilu", "amg", "no-jump")


class Cell(NamedTuple):
    case: Case
    form: str
    method: str
    column: str
    current: str
    grid: str

    @property
    def name(self):
        return "-".join(filter(None, (self.case.name, *self[1:]))).replace("no-jump", "no_jump")


def _has_grid(case, column, current, grid):
    if grid == "far":
        return not case.heavy and current != "bounded"
    if current == "bounded" and column == "rate_function":
        return grid == "edge"
    return grid != "edge" or current in ONE_WAY


def _choices(case, name):
    """Return the (current, grid) pairs of a column."""
    column = COLUMNS[name]
    return [
        (current, grid)
        for current in ["", *case.currents.split()]
        for grid in column.grids
        if current in column.currents and _has_grid(case, name, current, grid)
    ]


def _draw(choices, how_many, *seeds):
    """Pick by the names alone, so that a new case or column moves no other's cells."""
    return sorted(choices, key=lambda choice: crc32(repr((choice, seeds)).encode()))[:how_many]


def _cells_of(case, column):
    """Yield each cell, and whether it is quick.

    The model as a user writes it runs on "auto" with every current and grid. Each other back end,
    and the ready-made Liouvillian, take a sample of those.
    """
    native, choices = "rates" if case.classical else "operators", _choices(case, column)
    others = [(native, method) for method in BACK_ENDS]
    if case.heavy:
        others = _draw(others, 1, case.name, column)
    quick = [] if case.heavy else _draw(others, 1, case.name, column)
    if not case.classical:
        others.append(("liouvillian", "auto"))
        quick += [] if case.heavy else others[-1:]

    def draw(how_many, *variant):
        return _draw(choices, how_many, case.name, column, *variant)

    first = draw(1 if case.heavy else 3)
    for choice in draw(3 if case.heavy else len(choices)):
        yield Cell(case, native, "auto", column, *choice), case.quick and choice in first
    for variant in others:
        for choice in draw(1, *variant):
            yield Cell(case, *variant, column, *choice), case.quick and variant in quick


#: Each cell, and whether it is quick. Those of a case are together, as they share its oracle.
CELLS = [entry for case in CASES for column in COLUMNS for entry in _cells_of(case, column)]
