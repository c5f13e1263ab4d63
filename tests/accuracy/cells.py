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


def _covering(choices, *seeds):
    """Return every grid with the case's first current, and one grid with each other current."""
    currents = list(dict.fromkeys(current for current, _ in choices))
    groups = [[choice for choice in choices if choice[0] == current] for current in currents]
    picked = [_draw(group, 1 if k else len(group), *seeds) for k, group in enumerate(groups)]
    return _draw([choice for group in picked for choice in group], len(choices), *seeds)


def _cells_of(case, column):
    """Yield each cell, and whether it is quick.

    The model as a user writes it runs on "auto", with each current and each grid. Each other back
    end, and the ready-made Liouvillian, take a sample of those. A heavy case has fewer of all.
    """
    native, choices = "rates" if case.classical else "operators", _choices(case, column)
    seeds = case.name, column
    forced = _draw([(native, method) for method in BACK_ENDS], 1 if case.heavy else 2, *seeds)
    variants = forced + [("liouvillian", "auto")] * (not case.classical)
    others = [
        (*variant, *choice) for variant in variants for choice in _draw(choices, 1, variant, *seeds)
    ]
    plain = [(native, "auto", *choice) for choice in _covering(choices, *seeds)]
    if case.heavy:
        plain, others = plain[:2], _draw(others, 1, *seeds)
    quick = _draw(plain[:3] + others, 1 if case.heavy else 2, "quick", *seeds) if case.quick else []
    for form, method, current, grid in plain + others:
        yield (
            Cell(case, form, method, column, current, grid),
            (form, method, current, grid) in quick,
        )


#: Each cell, and whether it is quick. Those of a case are together, as they share its oracle.
CELLS = [entry for case in CASES for column in COLUMNS for entry in _cells_of(case, column)]
