"""The cases of the suite beyond cumulants: spectra, large deviations, driving and hierarchies.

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

TRAJECTORIES = 300
QUIET = {"progress_bar": False}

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


def _driven_cavity(levels: int) -> tuple[list, qutip.Qobj, list[qutip.Qobj]]:
    """A Kerr cavity in the lab frame, with a period of 1."""
    a = qutip.destroy(levels)
    H = [
        6 * a.dag() * a + 0.002 * a.dag() ** 2 * a**2,
        [a + a.dag(), lambda t: np.cos(2 * np.pi * t)],
    ]
    return H, qutip.basis(levels), [0.5**0.5 * a]


def _trajectory_counts(H: Any, state: qutip.Qobj, c_ops: list, time: float, **options: Any) -> Any:
    options |= QUIET | {"nsteps": 10**6}
    runs = qutip.mcsolve(H, state, [0, time], c_ops, ntraj=TRAJECTORIES, seeds=1, options=options)
    return np.array([len(times) for times in runs.col_times])


def _variance_by_trajectories(time: float) -> list[float]:
    """Return the factor in trajectories that gives the variance a standard error of 1%."""
    counts = _trajectory_counts(*_driven_cavity(12), time)
    squares = (counts - counts.mean()) ** 2
    return [squares.var() / (0.01 * squares.mean()) ** 2 / TRAJECTORIES]


def _histogram_by_trajectories(*model: Any, **options: Any) -> list[float]:
    """Return the factor that gives each probability a standard error of 0.001."""
    p = np.bincount(_trajectory_counts(*model, **options)) / TRAJECTORIES
    return [(p * (1 - p)).max() / 1e-3**2 / TRAJECTORIES]


def _finite_time(function: Callable, rtol: float, field: str) -> Callable:
    H, state, c_ops = _driven_cavity(12)
    options = QUIET | {"rtol": rtol}
    return lambda: getattr(
        function(H, state, [0, 10], c_ops, current=c_ops, options=options), field
    )


def _floquet(levels: int, rtol: float) -> Callable:
    H, _, c_ops = _driven_cavity(levels)
    options = QUIET | {"rtol": rtol}
    return partial(fcs.floquet_cumulants, H, 1.0, c_ops, current=c_ops, options=options)


def _circuit(by_trajectories: bool) -> Callable:
    from qutip_qip.circuit import QubitCircuit
    from qutip_qip.device import LinearSpinChain

    circuit, processor = QubitCircuit(2), LinearSpinChain(2, t1=40.0)
    circuit.add_gate("X", targets=0)
    circuit.add_gate("CNOT", controls=0, targets=1)
    processor.load_circuit(circuit)
    state, grid = qutip.basis([2, 2]), processor.get_full_tlist()
    if not by_trajectories:
        return lambda: fcs.circuit_events(processor, state, options={"rtol": 1e-3}).probabilities
    H, c_ops = processor.get_qobjevo(noisy=True)
    shortest = np.diff(grid).min()
    return partial(_histogram_by_trajectories, H, state, c_ops, grid[-1], max_step=shortest / 2)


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
        "`transient_cumulants` to 1%, driven cavity",
        partial(_finite_time, fcs.transient_cumulants, 1e-2, "values"),
        "`mcsolve`",
        lambda: partial(_variance_by_trajectories, 10),
    ),
    Comparison(
        "`distribution` to 0.001, driven cavity",
        partial(_finite_time, fcs.distribution, 1e-3, "probabilities"),
        "`mcsolve`",
        lambda: partial(_histogram_by_trajectories, *_driven_cavity(12), 10),
    ),
    Comparison(
        "`floquet_cumulants` to 1%, driven cavity",
        partial(_floquet, 12, 1e-2),
        "`mcsolve`, 40 periods",
        lambda: partial(_variance_by_trajectories, 40),
    ),
    Comparison(
        "`floquet_cumulants` to 1e-8, the same with 100 levels", partial(_floquet, 100, 1e-8)
    ),
    Comparison(
        "`circuit_events` to 0.001, a CNOT on a spin chain",
        partial(_circuit, False),
        "`mcsolve`",
        partial(_circuit, True),
    ),
    Comparison(
        "`heom_cumulants`, Anderson dot (663,184 unknowns)",
        partial(_anderson, False),
        "`HEOMSolver.steady_state` alone",
        partial(_anderson, True),
    ),
]
