"""Which cells there are, and which of them are in the quick half."""

from functools import cache
from hashlib import sha256
from itertools import product
from typing import NamedTuple

from . import generators, unsettled
from .columns import COLUMNS
from .corpus import CASES, Case
from .currents import ONE_WAY

# These only rework a `Cumulants`, whatever the size of the model.
_DERIVED = ("converted", "entropy_production", "uncertainty_product")
# These share work between the points of a grid, so that one grid says little about the next.
_GRID_BOUND = ("spectrum", "scgf")
# These need dense matrices in a general basis.
_DENSE_COLUMNS = ("correlation", "g2", "waiting_times", "waiting_start", "scgf", "rate_function")
# The most unknowns for those columns, and for a dense basis, which is built in ball arithmetic.
_MOST_FOR_DENSE_COLUMNS, _MOST_FOR_DENSE_BASIS = 500, 64
#: Cells that no sample may leave out, as textbook methods get them wrong.
PINNED = (
    "coherent_9-operators-auto-scgf-oneway-linear",
    "coherent_9-operators-auto-rate_function-oneway-edge",
    "coherent_9-liouvillian-auto-scgf-oneway-linear",
    "coherent_30-operators-auto-scgf-oneway-linear",
    "thermal_5_lindblad-operators-auto-scgf-bounded-linear",
    "chain_100-rates-auto-scgf-oneway-linear",
    "clock_30-rates-auto-spectrum-oneway-linear",
    "clock_30-rates-auto-rate_function-oneway-edge",
    "clock_100-rates-auto-rate_function-oneway-linear",
    "cold_dot_60-rates-auto-rate_function-net-far",
    "cold_level_80_lindblad-operators-auto-g2-oneway-linear",
    "cold_level_80_lindblad-operators-auto-scgf-oneway-linear",
    "cold_level_80_lindblad-operators-auto-waiting_times-oneway-log",
    "shelving_1e7-operators-auto-spectrum-oneway-log",
    "shuttle_9-operators-auto-spectrum-oneway-linear",
    "cat_3-operators-auto-spectrum-homodyne-log",
    "lab_frame_rabi_5-operators-auto-spectrum-homodyne-linear",
    "lab_frame_rabi_5-operators-auto-g2-oneway-linear",
    "lab_frame_jaynes_cummings_3-operators-auto-cumulants-homodyne",
    "weakly_driven_blockade-operators-auto-factorial-oneway",
    # The rounding of the jumps' own entries makes most of the error of these.
    "weakly_driven_4-generator_hidden_real-auto-factorial-oneway",
    "weakly_driven_4-generator_hidden_complex-auto-cross_spectrum-oneway-log",
    # Here rounding hides the count, or θ at every field.
    "cold_level_80_lindblad-generator_gell_mann-auto-correlation-oneway-single",
    "cold_dot_60_lindblad-generator_gell_mann-auto-scgf-net-far",
    "cold_level_80-generator_hidden_real-auto-rate_function-bounded-edge",
    "weakly_driven_blockade-generator_hidden_real-auto-rate_function-oneway-linear",
)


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
    return sorted(choices, key=lambda choice: sha256(repr((choice, seeds)).encode()).digest())[
        :how_many
    ]


def _one_in(count, *seeds):
    return _draw(range(count), 1, *seeds) == [0]


def _covering(choices, *seeds):
    """Return every grid with the case's first current, and one grid with each other current."""
    currents = list(dict.fromkeys(current for current, _ in choices))
    groups = [[choice for choice in choices if choice[0] == current] for current in currents]
    picked = [_draw(group, 1 if k else len(group), *seeds) for k, group in enumerate(groups)]
    return _draw([choice for group in picked for choice in group], len(choices), *seeds)


def _cells_of(case, column):
    """Return the cells, and those of them that are quick.

    The model as a user writes it runs on "auto", with each current and each grid. The forced back
    ends and the ready-made Liouvillian take a sample of those. A heavy case has fewer of all.
    """
    native, choices = "rates" if case.classical else "operators", _choices(case, column)
    seeds = case.name, column
    variants = _draw([(native, method) for method in case.back_ends], 2, *seeds)
    variants += [("liouvillian", "auto")] * (not case.classical)
    plain = [(native, "auto", *choice) for choice in _covering(choices, *seeds)]
    others = [(*v, *choice) for v in variants for choice in _draw(choices, 1, v, *seeds)]
    if case.heavy:
        plain = plain[: 0 if column in _DERIVED else 2 if column in _GRID_BOUND else 1]
        others = _draw(others, 1, *seeds) if plain and _one_in(3, *seeds) else []
    quick = _draw(plain[:3] + others, 1 if case.heavy else 2, "quick", *seeds)
    every = product((native, "liouvillian", *generators.DENSE), ["auto"], choices)
    pinned = [cell for f, m, c in every if (cell := Cell(case, f, m, column, *c)).name in PINNED]
    cells, quick = (
        [Cell(case, form, method, column, *choice) for form, method, *choice in group] + pinned
        for group in (plain + others, quick)
    )
    return list(dict.fromkeys(cells)), quick if case.quick else []


@cache
def _unknowns(case):
    return case.build().dimension ** (1 if case.classical else 2)


def _other_forms(case, column):
    """Return a generator in a sparse basis and in one other, and now and then a `MESolver`."""
    seeds = case.name, column
    if case.heavy:
        sampled = column in ("cumulants", "spectrum") and _one_in(4, *seeds)
        return [generators.SPARSE] * sampled
    dense = generators.HIDDEN if case.classical else generators.DENSE
    if _unknowns(case) > _MOST_FOR_DENSE_BASIS:
        dense = ()
    sparse = column not in _DENSE_COLUMNS or _unknowns(case) <= _MOST_FOR_DENSE_COLUMNS
    return [
        *[generators.SPARSE] * sparse,
        *_draw([*dense, *[generators.ROWS] * (not case.classical)], 1, *seeds),
        *["mesolver"] * (not case.classical and _one_in(10, *seeds)),
    ]


def _other_cells(case, column):
    """Yield one cell for each of the other forms, and whether it is quick."""
    if column in _DERIVED and not _one_in(4, case.name, column):
        return
    for form in _other_forms(case, column):
        choices = [
            (current, grid)
            for current, grid in _choices(case, column)
            # A generator does not show its collapse operators.
            if current != "homodyne" or form == "mesolver"
        ]
        for choice in _draw(choices, 1, form, case.name, column):
            quick = case.quick and not case.heavy and _one_in(12, form, case.name, column)
            yield Cell(case, form, "auto", column, *choice), quick


def _all_cells():
    for case, column in ((c, name) for c in CASES for name in c.columns or COLUMNS):
        cells, quick = _cells_of(case, column)
        others = [entry for entry in _other_cells(case, column) if entry[0] not in cells]
        for cell, is_quick in [*((c, c in quick) for c in cells), *others]:
            # A steady state has no error bar, to hold it to where the input cannot settle it.
            if not (column == "steady_state" and unsettled.reason(cell)):
                yield cell, is_quick


#: Each cell, and whether it is quick. Those of a case are together, as they share its oracle.
CELLS = list(_all_cells())
