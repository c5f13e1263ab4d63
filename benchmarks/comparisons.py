"""The cases of the suite beyond cumulants: spectra, large deviations and hierarchies.

A baseline that would take too long runs a sample, and returns the factor to scale its time by.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import qutip
from qutip.solver import heom

import qutip_fcs as fcs
from qutip_fcs import gallery

Maker = Callable[[], Callable[[], Any]]


class Comparison(NamedTuple):
    label: str
    ours: Maker
    baseline_label: str = ""
    baseline: Maker | None = None


def _spectrum(problem: Callable[[], fcs.Problem], top: float, separately: bool) -> Callable:
    model, wlist = problem(), np.linspace(top / 200, top, 200)
    current = model.current["hot"] if isinstance(model.current, dict) else model.current
    solver = fcs.FCSSolver(model)
    if not separately:
        return partial(solver.spectrum, current, wlist)
    return lambda: [200 / len([solver.spectrum(current, [w]) for w in wlist[20::40]])]


def _scgf() -> Callable:
    problem = gallery.jaynes_cummings(158, 0.61)
    return lambda: fcs.FCSSolver(problem).scgf(problem.current, [-1e-2, -1e-5, 1e-5, 1e-2])


def _anderson(by_qutip: bool) -> Callable:
    """An interacting dot between two leads, with 32 exponents to depth 4: 663,184 unknowns."""
    spins = [qutip.fdestroy(2, k) for k in (0, 1)]
    up, down = (d.dag() * d for d in spins)
    leads = [
        heom.LorentzianPadeBath(d, 0.5, 5.0, mu, 0.5, 3, tag=tag)
        for d in spins
        for mu, tag in ((1, "L"), (-1, "R"))
    ]
    solver = heom.HEOMSolver(3 * up * down - 1.5 * (up + down), leads, 4)
    if by_qutip:
        return lambda: [len(solver.steady_state()[:1])]
    return partial(fcs.heom_cumulants, solver, bath="L")


def _spectra(label: str, problem: Callable[[], fcs.Problem], top: float) -> Comparison:
    make = partial(_spectrum, problem, top)
    text = f"`spectrum`, 200 frequencies up to {top:g}, `{label}`"
    return Comparison(
        text, partial(make, False), "200 separate calls (scaled from 5)", partial(make, True)
    )


COMPARISONS = [
    _spectra("engine 20", gallery.heat_engine, 20),
    _spectra("jc 100", partial(gallery.jaynes_cummings, 100, 0.6), 30),
    Comparison("`scgf`, 4 values across the transition, `jc 158` (101,124 unknowns)", _scgf),
    Comparison(
        "`heom_cumulants`, Anderson dot (663,184 unknowns)",
        partial(_anderson, False),
        "`HEOMSolver.steady_state` alone",
        partial(_anderson, True),
    ),
]
