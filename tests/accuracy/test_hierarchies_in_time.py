"""A hierarchy at finite times is right within its stated error, and warns if that exceeds 1%."""

import warnings
from contextlib import contextmanager

import numpy as np
import pytest
import qutip
from hierarchy_references import Lorentzian
from qutip.solver.heom import HEOMSolver, LorentzianPadeBath
from scipy.integrate import simpson
from sudden_baths import FreeLevels, independent_boson

import qutip_fcs as fcs
from qutip_fcs import Current

d, TOLERATED = qutip.destroy(2), 0.01


def seeds(count):
    return pytest.mark.parametrize(
        "seed", [pytest.param(k, marks=[pytest.mark.long] * (k > 0)) for k in range(count)]
    )


@contextmanager
def truncation_warnings():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", fcs.TruncationWarning)
        yield caught


def assert_honest(values, errors, true, warned, size, slack=1e-5):
    """`slack` is the accuracy of the reference, relative to `size`."""
    off = abs(values - true)
    assert (off <= errors + slack * size).all(), (values, errors, true)
    assert warned or (off <= TOLERATED * size).all()


def level(seed, *, driven=False, depths=(2, 3, 4)):
    """Return the solver of a level between two leads, its state, a time, and the exact levels."""
    rng = np.random.default_rng(seed)
    energy, filling, time = rng.normal(), rng.choice([0, 0.3, 1]), rng.uniform(1, 4)
    leads = {
        tag: Lorentzian(0, rng.uniform(0.2, 1), rng.uniform(1, 3), mu, rng.uniform(0.7, 2))
        for tag, mu in (("L", rng.uniform(0, 2)), ("R", -rng.uniform(0, 2)))
    }
    terms, depth = (int(rng.integers(1, 4)), int(rng.choice(depths))) if seed else (2, depths[0])
    baths = [LorentzianPadeBath(d, *lead[1:], terms, tag=tag) for tag, lead in leads.items()]

    def gate(t):
        return energy + np.sin(2 * t)

    H = qutip.QobjEvo([d.dag() * d, gate]) if driven else energy * d.dag() * d
    exact = FreeLevels(gate if driven else energy, leads, [filling], time, 3 if driven else 6)
    return HEOMSolver(H, baths, depth), qutip.qdiags([1 - filling, filling], 0), time, exact


@seeds(8)
def test_particles_and_heat_of_a_level(seed):
    solver, state, time, exact = level(seed, driven=seed % 4 == 3)
    for quantity in ("particles", "heat")[: 1 + bool(seed)]:
        with truncation_warnings() as warned:
            current = getattr(Current, quantity)("L")
            found = fcs.transient_cumulants(solver, state, [0, time], current=current)
        true = exact.cumulants([(quantity, "L", 1)])
        slack = 1e-5 if quantity == "particles" else 1e-3
        assert_honest(found.values[-1], found.error[-1], true, warned, abs(true).max(), slack)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(4))
def test_the_distribution_of_the_particles(seed):
    solver, state, time, exact = level(seed, depths=(4, 3))
    with truncation_warnings() as warned:
        found = fcs.distribution(solver, state, [0, time], current=Current.particles("L"))
    true = exact.probabilities([[("particles", "L", 1)]], 32)[found.counts % 32]
    assert_honest(found.probabilities[-1], found.error, true, warned, true.max())


@pytest.mark.long
def test_the_joint_distribution_of_two_leads():
    solver, state, time, exact = level(0, depths=(3,))
    with truncation_warnings() as warned:
        currents = list(map(Current.particles, "LR"))
        found = fcs.joint_distribution(solver, state, [0, time], currents=currents)
    true = exact.probabilities([[("particles", tag, 1)] for tag in "LR"], 12)
    inside = [abs(counts) < 6 for counts in found.counts]
    true = true[np.ix_(*(c[own] % 12 for c, own in zip(found.counts, inside, strict=True)))]
    assert_honest(found.probabilities[-1][np.ix_(*inside)], found.error, true, warned, true.max())


@seeds(6)
def test_the_heat_of_the_independent_boson_model(seed):
    rng, times = np.random.default_rng(seed), np.array([0, 0.7, 2.0])
    T, coupling, width, frequency = rng.uniform([0.5, 0.2, 0.5, 1], [2, 0.6, 1.5, 2])
    bath = qutip.UnderDampedEnvironment(T, coupling, width, frequency, tag="b")
    terms, depth = (int(rng.integers(1, 5)), int(rng.integers(2, 6))) if seed else (2, 3)
    solver = HEOMSolver(
        qutip.sigmaz(), (bath.approximate("matsubara", terms), qutip.sigmaz()), depth
    )
    with truncation_warnings() as warned:
        found = fcs.transient_cumulants(solver, qutip.basis(2), times, current=Current.heat("b"))
    true = independent_boson(bath.spectral_density, T, times)
    assert_honest(found.values, found.error, true, warned, abs(true).max(axis=0), 1e-7)


@pytest.mark.long
def test_late_slopes_are_the_stationary_cumulants():
    solver, state, *_ = level(0, depths=(4,))
    with truncation_warnings():
        found = fcs.transient_cumulants(solver, state, [0, 40, 41], current=Current.particles("L"))
        steady = fcs.cumulants(solver, current=Current.particles("L"))
    assert found.values[2] - found.values[1] == pytest.approx(steady.values, abs=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("width", [0.1, 1e-3])
def test_a_pulsed_dot_with_phonons(width):
    """Every photon empties the dot, so their mean is the integral of its population."""
    bath = qutip.UnderDampedEnvironment(1.0, 0.3, 1.0, 2.0).approximate("matsubara", 2)
    drive, options = np.pi / 2 / width * qutip.sigmax(), {"rtol": 1e-10, "atol": 1e-12}
    options |= {"store_ados": True, "progress_bar": False}

    def dot(H):
        return HEOMSolver(qutip.liouvillian(H, [d]), (bath, d.dag() * d), 4, options=options)

    times = np.linspace(0, width, 201)
    run = dot(drive).run(qutip.fock_dm(2, 0), times, e_ops=d.dag() * d)
    true = np.real(simpson(run.expect[0], x=times) + run.expect[0][-1] * (1 - np.exp(width - 8)))
    pulsed = dot(qutip.QobjEvo([drive, lambda t: float(t < width)]))
    found = fcs.transient_cumulants(pulsed, qutip.basis(2), [0, 8], current=d, order=1)
    assert abs(found.values[-1, 0] - true) <= found.error[-1, 0] + 1e-9
