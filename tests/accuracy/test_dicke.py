"""The rows of the matrix for a `piqs.Dicke`: the full space, and closed forms at large N."""

import warnings
from functools import cache, lru_cache
from itertools import cycle

import numpy as np
import pytest
from exact import lindblad_cumulants
from exact_algebra import certified
from flint import ctx
from qutip import piqs

from qutip_fcs import AccuracyWarning, Current, FCSSolver, cumulants

from . import judge
from .columns import COLUMNS, Subject
from .corpus import Case
from .currents import BACKWARD, FORWARD, ONE_WAY, WEIGHTS
from .ensembles import LOWER, ONE_ATOM, Ensemble, FullSpace

METHODS = ("auto", "direct", "ilu", "amg", "no-jump")
ALL = "oneway net weighted charge inefficient homodyne"
# The oracle changes to the Dicke basis in double precision.
CHANGE_OF_BASIS = 16 * judge.EPS
LASER = ("emission", "pumping", "collective_emission")


def row(name, ensemble, currents=ALL, **flags):
    return Case(name, lambda: ensemble, currents, **{"times": (0.01, 1.0, 30.0), **flags})


ROWS = [
    row("one", Ensemble(1, 1, "driven", "emission", "pumping")),
    row("one_collective", Ensemble(1, 2, "driven", "collective_emission", "emission")),
    row("two", Ensemble(2, 3, "driven", "emission", "collective_pumping"), quick=True),
    row("two_dephasing", Ensemble(2, 4, "driven", "dephasing", "pumping")),
    row("two_collective", Ensemble(2, 5, "driven", "collective_dephasing", "dephasing")),
    row("two_bounded", Ensemble(2, 6, "none", "emission", "pumping", LASER[:2]), "bounded"),
    row(
        "two_slow",
        Ensemble(2, 7, "driven", "collective_emission", "pumping", local=2.0**-12),
        times=(0.01, 1.0, 1e8),
    ),
    row("three_laser", Ensemble(3, 8, "none", "collective_emission", "pumping", LASER), heavy=True),
    row("three_diagonal", Ensemble(3, 9, "diagonal", "pumping", "dephasing"), heavy=True),
    row(
        "three",
        Ensemble(3, 10, "driven", "emission", "collective_emission"),
        "oneway net",
        heavy=True,
    ),
    row(
        "four_diagonal",
        Ensemble(4, 11, "diagonal", "emission", "pumping"),
        "oneway net",
        heavy=True,
    ),
    row(
        "four",
        Ensemble(4, 12, "driven", "pumping", "dephasing"),
        "oneway weighted homodyne",
        heavy=True,
        columns=("cumulants", "covariance", "joint_cumulant", "steady_state", "drazin"),
    ),
]


def has_grid(case, column, kind, grid):
    if kind == "bounded" and column == "rate_function":
        return grid == "edge"
    if grid == "far":
        return not case.heavy and kind != "bounded"
    return grid != "edge" or kind in ONE_WAY


def cells():
    """Cross each row with every column and current. The grids and the back ends take turns."""
    methods = cycle(METHODS)
    for number, case in enumerate(ROWS):
        for name in case.columns or COLUMNS:
            column = COLUMNS[name]
            kinds = [kind for kind in ["", *case.currents.split()] if kind in column.currents]
            for turn, kind in enumerate(kinds):
                grids = [grid for grid in column.grids if has_grid(case, name, kind, grid)]
                cell = name, kind, grids[(number + turn) % len(grids)], next(methods)
                quick = case.quick and turn == len(name) % len(kinds)
                quick |= case.name == "three" and name in ("cumulants", "steady_state")
                marks = [pytest.mark.xdist_group(f"dicke_{case.name}")]
                marks += [pytest.mark.long] * (not quick)
                label = "-".join(filter(None, (case.name, *cell)))
                yield pytest.param(case, *cell, id=label, marks=marks)


@lru_cache(maxsize=1)
def oracles(case):
    """Return a function from the precision to the oracle of a row."""
    return cache(lambda _bits: FullSpace(case.build(), "homodyne" in case.currents))


@pytest.mark.parametrize(("case", "column", "kind", "grid", "method"), list(cells()))
def test_against_the_full_space(case, column, kind, grid, method):
    ensemble, weights = case.build(), WEIGHTS[kind or "oneway"]
    pair = weights, FORWARD if weights[1] else BACKWARD

    def pose():
        subject = Subject(case, oracles(case)(ctx.prec), kind, *pair)
        question = COLUMNS[column].question(subject, grid)
        return question, judge._truth(question)

    question, truth = certified(pose, lambda posed: posed[1].is_sharp())
    rounding = judge.EPS / 2 * np.nan_to_num(abs(truth.values), posinf=0)
    if column == "drazin":
        rounding = CHANGE_OF_BASIS * truth.sizes
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        solver = FCSSolver(ensemble.dicke(), method=method)
        found = question.ask(solver, *map(ensemble.current, pair))
    answer = judge.Answer(*map(np.asarray, found), [str(warning.message) for warning in caught])
    truth = truth._replace(radii=truth.radii + rounding)
    if faults := judge.faults(answer, truth, unsettled=column == "converted"):
        pytest.fail("\n".join(faults), pytrace=False)


@pytest.mark.parametrize(
    ("atoms", "drive", "order"),
    [
        (100, 0.0, 4),
        (15, 1.5, 10),
        pytest.param(100, 0.0, 10, marks=pytest.mark.long),
        pytest.param(100, 1.5, 3, marks=pytest.mark.long),
        # At this drive an incomplete LU tends to fill in, and the no-jump inverse stalls.
        pytest.param(100, 10.0, 2, marks=pytest.mark.long),
        pytest.param(301, 0.0, 3, marks=pytest.mark.long),
    ],
)
def test_independent_atoms_have_n_times_the_cumulants_of_one(atoms, drive, order):
    amplitudes = {"emission": 1.0, "pumping": 0.5, "dephasing": 0.75}
    weights = {"emission": 1.0, "pumping": -0.25, "dephasing": 0.5}
    c_ops = {name: x * ONE_ATOM[name][0] for name, x in amplitudes.items()}
    one = lindblad_cumulants(
        drive * (LOWER + LOWER.T) / 2 + 0.5 * ONE_ATOM["dephasing"][0],
        list(c_ops.values()),
        [(c_ops[name], weight) for name, weight in weights.items()],
        order,
    )
    x, _, z = piqs.jspin(atoms)
    dicke = piqs.Dicke(atoms, drive * x + 0.5 * z, **{n: a**2 for n, a in amplitudes.items()})
    current = [Current.piqs(*item) for item in weights.items()]
    found, true = cumulants(dicke, current=current, order=order), atoms * one
    truth = judge.Truth(true, judge.EPS * abs(true), abs(true), 0 * true)
    assert judge.faults(judge.Answer(found.values, found.error, []), truth, False) == []


@pytest.mark.parametrize("atoms", [21, pytest.param(100, marks=pytest.mark.long)])
def test_curves_of_independent_atoms(atoms):
    """Each atom is a two-state rate process, with the rates 1 down and 3 up."""
    solver = FCSSolver(piqs.Dicke(atoms, emission=1, pumping=3))
    emission, x = Current.piqs("emission"), np.array([0.0, 0.1, 0.5, 2.0])
    s = np.array([-0.5, 0.01, 0.5])
    for name, points, true in (
        ("spectrum", x, 0.75 * atoms * (1 - 6 / (16 + x**2))),
        ("g2", x, 1 - np.exp(-4 * x) / atoms),
        ("scgf", s, atoms * 3 * np.expm1(s) / (2 + np.sqrt(1 + 3 * np.exp(s)))),
    ):
        values, errors = getattr(solver, name)(emission, points, return_error=True)
        truth = judge.Truth(true, 4 * judge.EPS * abs(true), abs(true), 0 * true)
        assert judge.faults(judge.Answer(values, errors, []), truth, False) == [], name
    assert solver.waiting_times(emission, [0.0]).mean == pytest.approx(4 / (3 * atoms), rel=1e-8)
