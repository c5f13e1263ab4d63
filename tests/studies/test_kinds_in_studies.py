"""`sweep` and `converge` take periodic problems and hierarchies."""

import multiprocessing
import shutil
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import qutip
from qutip.solver.heom import HEOMSolver, LorentzianPadeBath
from scipy.integrate import quad
from scipy.special import expit

import qutip_fcs as fcs
from qutip_fcs import Current, ModelError, Problem

d = qutip.destroy(2)
QUIET = {"order": 1, "options": {"rtol": 1e-5}, "progress_bar": False}


def window(start, width):
    return lambda t: float(start <= t % 2 < start + width)


def turnstile(fill, width=1.0):
    """A dot fills at the rate `fill` in the first half of a period, and empties in the second."""
    c_ops = [[fill**0.5 * d.dag(), window(0, 1)]]
    c_ops.append([d, window(1, width)])
    return Problem(0 * d, c_ops, current={"out": c_ops[1]}, period=2.0)


def pumped(fill):
    filled, emptied = -np.expm1(-np.array(fill)), -np.expm1(-1.0)
    return filled * emptied / (filled + emptied - filled * emptied) / 2


def cavity(levels):
    a = qutip.destroy(levels)
    H = [
        2 * a.dag() * a,
        [0.1 * a, lambda t: np.exp(2j * t)],
        [0.1 * a.dag(), lambda t: np.exp(-2j * t)],
    ]
    return Problem(H, [a], current=a, period=np.pi)


def level(bias, depth=2, terms=3):
    leads = [LorentzianPadeBath(d, 0.5, 5, s * bias, 1.0, terms, tag=s) for s in (1, -1)]
    currents = {"in": Current.particles(1), "out": Current.particles(-1)}
    return Problem(HEOMSolver(0.3 * d.dag() * d, leads, depth), current=currents)


def landauer(bias):
    def flow(w):
        left, right = (0.25 * 5 / (w - mu + 5j) for mu in (bias, -bias))
        transmission = 4 * left.imag * right.imag / abs(w - 0.3 - left - right) ** 2
        return transmission * (expit(bias - w) - expit(-bias - w))

    return quad(flow, -40, 40, points=[0.3], epsabs=1e-12)[0] / (2 * np.pi)


def test_a_periodic_sweep_resumes_and_knows_its_drive(tmp_path):
    keywords = QUIET | {"checkpoint": tmp_path / "pump.fcs", "e_ops": {"n": d.dag() * d}}
    fcs.sweep(turnstile, [1.0], **keywords)
    found = fcs.sweep(turnstile, [1.0, 2.0], **keywords)
    assert found.cumulants["out"][:, 0] == pytest.approx(pumped([1, 2]), rel=1e-5)
    # At the start of a period, the dot has just been emptied.
    assert found.expect["n"] == pytest.approx(2 * pumped([1, 2]) / np.expm1(1), rel=1e-4)
    assert fcs.load_sweep(tmp_path / "pump.fcs").stats["method"] == "floquet"
    with pytest.raises(ModelError, match="another problem"):
        fcs.sweep(partial(turnstile, width=0.999), [1.0, 2.0], **keywords)


def test_an_edge_that_moves_between_two_samples_is_noticed(tmp_path):
    keywords = QUIET | {"checkpoint": tmp_path / "pump.fcs"}
    fcs.sweep(partial(turnstile, width=0.00101), [1.0], **keywords)
    with pytest.raises(ModelError, match="other cumulants"):
        fcs.sweep(partial(turnstile, width=0.00102), [1.0], **keywords)


def test_a_sweep_passes_on_the_options_of_an_integrator():
    options = {"rtol": 1e-5, "method": "vern9"}
    found = fcs.sweep(turnstile, [1.0], **QUIET | {"options": options})
    assert found.cumulants["out"][0, 0] == pytest.approx(pumped(1), rel=1e-5)
    with pytest.raises(ModelError, match='must be "auto"'):
        fcs.sweep(turnstile, [1.0], method="ilu", options=options)
    with pytest.raises(ModelError, match="Did you mean 'max_step'"):
        fcs.sweep(turnstile, [1.0], options={"maxstep": 1})


def test_a_sweep_of_hierarchies_resumes_and_knows_its_baths(tmp_path):
    keywords = QUIET | {"checkpoint": tmp_path / "level.fcs"}
    fcs.sweep(level, [0.5], **keywords)
    found = fcs.sweep(level, [0.5, 0.6], **keywords)
    exact = np.array([landauer(0.5), landauer(0.6)])
    assert (abs(found.cumulants["in"][:, 0] - exact) <= found.errors["in"][:, 0]).all()
    assert found.cumulants["out"][:, 0] == pytest.approx(-exact, rel=1e-3)
    with pytest.raises(ModelError, match="another problem"):
        fcs.sweep(partial(level, terms=4), [0.5, 0.6], **keywords)


def either(kind):
    return turnstile(1.0) if kind == "periodic" else level(0.5)


def test_both_on_an_executor():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        found = fcs.sweep(either, ["periodic", "hierarchy"], executor=pool, **QUIET)
    assert found.cumulants["out"][:, 0] == pytest.approx([pumped(1), -landauer(0.5)], rel=1e-3)


def test_a_problem_brings_its_rho0(tmp_path):
    def ensemble(drive, j=1):
        atoms = qutip.piqs.Dicke(4, drive * qutip.piqs.jspin(4, "x"), collective_emission=1)
        start = qutip.piqs.dicke(4, j, -j)
        return Problem(atoms, current=qutip.piqs.jspin(4, "-"), rho0=start)

    def flux(drive):
        lower = qutip.jmat(1, "-")
        return qutip.expect(
            lower.dag() * lower, qutip.steadystate(drive * qutip.jmat(1, "x"), [lower])
        )

    keywords = QUIET | {"checkpoint": tmp_path / "spin.fcs"}
    for _ in range(2):
        found = fcs.sweep(ensemble, [1.0, 2.0], **keywords)
        assert found.cumulants[:, 0] == pytest.approx([flux(1), flux(2)], rel=1e-5)
    assert fcs.FCSSolver(ensemble(1.0)).cumulants().mean == pytest.approx(flux(1))
    with pytest.raises(ModelError, match="another problem"):
        fcs.sweep(partial(ensemble, j=2), [1.0, 2.0], **keywords)


def test_the_cutoff_of_a_periodic_model():
    found = fcs.converge(cavity, [2, 3, 4, 5, 6, 7], order=1, rtol=1e-3)
    assert abs(found.mean - 0.04) <= found.error[0] < 1e-3 * 0.04


def test_the_exponents_of_a_hierarchy():
    found = fcs.converge(lambda n: level(0.5, terms=n), [1, 2, 3, 4, 5], order=1, rtol=1e-3)
    assert abs(found["in"].mean - landauer(0.5)) <= found["in"].error[0] < 1e-3 * landauer(0.5)


def of_kind(point):
    return either(point["kind"])


def test_a_stored_checkpoint_of_both_kinds_resumes(tmp_path):
    """The fingerprints of a drive and of a hierarchy are part of the format."""
    path = shutil.copy(Path(__file__).parents[1] / "data" / "sweep-kinds.fcs", tmp_path)
    found = fcs.sweep(of_kind, fcs.grid(kind=["periodic", "hierarchy"]), checkpoint=path, **QUIET)
    assert found.reshaped()["out"][:, 0] == pytest.approx([pumped(1), -landauer(0.5)], rel=1e-3)
