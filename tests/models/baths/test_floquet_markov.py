"""A `MasterEquation` with a period."""

import numpy as np
import pytest
import qutip
from bath_models import APPROXIMATIONS, X, Z, d, drude, leads, two_qubits
from numpy.testing import assert_allclose
from scipy.special import expit, jv

import qutip_fcs as fcs
from qutip_fcs import Current, MasterEquation, ModelError, ModelWarning

W, HOT, CHARGE = 0.9, Current.heat("hot"), Current.particles("L")
PERIOD = 2 * np.pi / W
DRIVEN = [Z / 2, [0.4 * X, lambda t: np.cos(W * t)]]
BATH = qutip.OhmicEnvironment(0.5, 0.002, 10, 1, tag="hot")


def test_fmmesolve():
    """Its rates are 2π times its spectrum, times the thermal factor."""
    options = {"atol": 1e-13, "rtol": 1e-12, "nsteps": 100_000}
    basis = qutip.FloquetBasis(
        qutip.QobjEvo(DRIVEN), PERIOD, options=options, precompute=np.linspace(0, PERIOD, 201)
    )
    solver = qutip.FMESolver(
        basis,
        [(X, lambda w: BATH.spectral_density(w) / np.pi)],
        0.5,
        kmax=12,
        nT=200,
        options=options,
    )
    start, end = qutip.ket2dm(qutip.basis(2, 0)), 40 * PERIOD
    model = MasterEquation(DRIVEN, [(X, BATH)], approximation="secular", period=PERIOD)
    late = solver.run(start, [0, 2000 * PERIOD]).final_state
    assert_allclose(fcs.steadystate(model).full(), late.full(), atol=1e-7)
    # It has no interference between the dephasing of two modes, which changes only coherences.
    found = (model.liouvillian() * end).expm()(start), solver.run(start, [0, end]).final_state
    assert_allclose(*(basis.to_floquet_basis(state).diag() for state in found), atol=1e-6)


def test_the_heat_is_the_power_of_the_drive():
    """The Floquet modes are those of a matrix in Sambe's space, with no integration."""
    count = np.arange(-20, 21)
    neighbours = np.eye(len(count), k=1) + np.eye(len(count), k=-1)
    sambe = np.kron(np.diag(count * W), np.eye(2)) + np.kron(np.eye(len(count)), Z.full() / 2)
    energies, vectors = np.linalg.eigh(sambe + np.kron(neighbours, 0.2 * X.full()))
    central = np.argsort(abs(energies))[:2]
    modes = vectors[:, central].reshape(len(count), 2, 2)
    rates, power = np.zeros((2, 2, 2))
    for k in range(-12, 13):
        elements = np.einsum("kia,ij,kjb->ab", np.roll(modes, -k, 0).conj(), X.full(), modes)
        lost = energies[central] - energies[central, None] + k * W
        own = abs(elements) ** 2 * BATH.power_spectrum(lost)
        rates, power = rates + own, power + own * lost
    populations = np.array([rates[0, 1], rates[1, 0]]) / (rates[0, 1] + rates[1, 0])
    model = MasterEquation(DRIVEN, [(X, BATH)], approximation="secular", period=PERIOD)
    assert fcs.cumulants(model, current=HOT).mean == pytest.approx(
        -(power @ populations).sum(), 1e-10
    )


@pytest.mark.parametrize("approximation", APPROXIMATIONS)
@pytest.mark.parametrize("g", [0.3, 0.05])
def test_with_no_drive_it_is_the_constant_equation(approximation, g):
    found = [
        fcs.cumulants(
            MasterEquation(*two_qubits(g), approximation=approximation, period=period),
            current=HOT,
            order=3,
        )
        for period in (None, 0.3)
    ]
    assert_allclose(*found, rtol=1e-10)


def _photon_assisted(shares, numbers):
    fillings = [shares @ expit((mu - 0.3 - numbers * W) / 0.2) for mu in (0.5, -0.5)]
    return 0.01 * (fillings[0] - fillings[1]) / 2


def test_a_square_wave_has_a_tail_that_the_error_covers():
    depth, numbers = 0.7, np.arange(-200_000, 200_001)
    halves = (
        np.exp(0.5j * np.pi * x) * np.sinc(x / 2)
        for x in (numbers - depth / W, -numbers - depth / W)
    )
    shares = abs(sum(halves) / 2) ** 2
    H = [
        0.3 * d.dag() * d,
        [depth * d.dag() * d, lambda t: 1.0 if t % PERIOD < PERIOD / 2 else -1.0],
    ]
    model = MasterEquation(H, [(d, lead) for lead in leads(0.2, 1.0, 0.01)], period=PERIOD)
    found = fcs.cumulants(model, current=CHARGE)
    assert abs(found.mean - _photon_assisted(shares, numbers)) <= found.error[0] < 1e-8 * found.mean
    # Between flat bands the noise of energy falls only as one over the last harmonic.
    with pytest.warns(fcs.AccuracyWarning, match="harmonics"):
        fcs.cumulants(model, current=Current.energy("L"))


@pytest.mark.parametrize("harmonic", [1, 90])
def test_a_coupling_that_is_modulated(harmonic):
    operator = [d, [0.5 * d, lambda t, w: np.cos(w * t)]]
    a_ops = [(operator, lead) for lead in leads(0.2, 1.0, 0.01)]
    model = MasterEquation(0.3 * d.dag() * d, a_ops, period=PERIOD, args={"w": harmonic * W})
    true = _photon_assisted(np.array([1 / 16, 1, 1 / 16]), harmonic * np.array([-1, 0, 1]))
    assert fcs.cumulants(model, current=CHARGE).mean == pytest.approx(true, 1e-11, abs=0)


def test_a_start_within_a_period():
    shift, start = 2.0, qutip.rand_dm(2, seed=2)
    later = [Z / 2, [0.4 * X, lambda t: np.cos(W * (t + shift))]]
    found = [
        fcs.transient_cumulants(
            MasterEquation(H, [(X, BATH)], period=PERIOD), start, [t, t + 150], current=HOT
        )
        for H, t in ((DRIVEN, shift), (later, 0.0))
    ]
    assert_allclose(*(result.values for result in found), rtol=1e-8)


def test_the_calls_for_periodic_models_take_it():
    model = MasterEquation(DRIVEN, [(X, BATH)], period=PERIOD)
    true = fcs.cumulants(model, current=HOT).values
    assert_allclose(fcs.floquet_cumulants(model, current=HOT), true)
    assert_allclose(fcs.cumulants(fcs.Problem(model, current=HOT, period=PERIOD)), true)
    with pytest.raises(ModelError, match="`period` must be given to the `MasterEquation`"):
        fcs.Problem(MasterEquation(Z, [(X, BATH)]), current=HOT, period=PERIOD)


@pytest.mark.parametrize("statistic", ["spectrum", "correlation", "g2", "waiting_times"])
def test_what_the_average_over_a_period_loses_is_refused(statistic):
    solver = fcs.FCSSolver(MasterEquation(DRIVEN, [(X, BATH)], period=PERIOD))
    with pytest.raises(ModelError, match="averages over the drive"):
        getattr(solver, statistic)(HOT, [1.0])


def test_a_wrong_period_or_none_is_refused():
    with pytest.raises(ModelError, match="must have the period"):
        MasterEquation(DRIVEN, [(X, BATH)], period=5.0)
    with pytest.raises(ModelError, match="give its `period`"):
        MasterEquation(DRIVEN, [(X, BATH)])


@pytest.mark.parametrize(("depth", "frequency"), [(0.05, 0.02), (3, 0.02), (0.5, 0.06)])
def test_a_slow_sweep_of_a_level_warns(depth, frequency):
    """The heat is too large by a factor of 1 + (rate / frequency)²."""
    H, lead = [depth * d.dag() * d, lambda t: np.cos(frequency * t)], leads(1, 0, 0.02)[0]
    model = MasterEquation([H], [(d, lead)], period=2 * np.pi / frequency)
    with pytest.warns(ModelWarning, match="too slow for the Floquet-Markov"):
        fcs.cumulants(model, current=Current.heat("L"))


def test_a_part_of_a_period_warns():
    model = MasterEquation(DRIVEN, [(X, BATH)], period=PERIOD)
    with pytest.warns(ModelWarning, match="spans only 0.3 periods"):
        fcs.transient_cumulants(model, qutip.basis(2), [0, 0.3 * PERIOD], current=HOT)


def test_the_fluctuation_symmetry_in_the_cold():
    bath = qutip.OhmicEnvironment(0.05, 0.002, 10, 1, tag="hot")
    solver = fcs.FCSSolver(
        MasterEquation(DRIVEN, [(X, bath)], approximation="secular", period=PERIOD)
    )
    assert_allclose(solver.scgf(HOT, [0.5, 4]), solver.scgf(HOT, [19.5, 16]), rtol=1e-9)


def test_a_large_charging_energy_and_a_switched_coupling():
    up, down = qutip.fdestroy(2, 0), qutip.fdestroy(2, 1)
    n, m = up.dag() * up, down.dag() * down
    gate = [0.3 * (n + m) + 1e6 * n * m, [0.5 * (n + m), lambda t: np.cos(W * t)]]
    a_ops = [(spin, lead) for spin in (up, down) for lead in leads(0.2, 1.0, 0.01)]
    numbers = np.arange(-20, 21)
    left, right = (
        jv(numbers, 0.5 / W) ** 2 @ expit((mu - 0.3 - numbers * W) / 0.2) for mu in (0.5, -0.5)
    )
    found = fcs.cumulants(
        MasterEquation(gate, a_ops, period=PERIOD), current=CHARGE, options={"rtol": 1e-6}
    )
    assert found.mean == pytest.approx(0.02 * (left - right) / (2 + left + right), rel=1e-7)
    switched, numbers = [[X, lambda t: 1.0 * (t % PERIOD < PERIOD / 2)]], np.arange(-600, 601)
    down, up = (
        np.sinc(numbers / 2) ** 2
        / 4
        * BATH.power_spectrum(sign * np.clip(1 + numbers * W, -300, 300))
        for sign in (1, -1)
    )
    true = (up * down.sum() - down * up.sum()) @ (1 + numbers * W) / (up + down).sum()
    found = fcs.cumulants(MasterEquation(Z / 2, [(switched, BATH)], period=PERIOD), current=HOT)
    assert found.mean == pytest.approx(true, rel=1e-8)


def test_a_slow_drive_warns():
    H = [Z / 2, [0.01 * Z, lambda t: np.cos(0.01 * t)]]
    with pytest.warns(ModelWarning, match="too slow for the Floquet-Markov"):
        fcs.cumulants(MasterEquation(H, [(X, drude(1.0, "hot"))], period=200 * np.pi), current=HOT)


@pytest.mark.parametrize("gamma", [1e-4, 0.0025])
def test_a_pump_warns_of_the_current_that_the_average_drops(gamma):
    """The size that it states is that of the rate equation which follows the drive."""
    frequency, period = 0.1, 20 * np.pi
    sides = [lambda t, sign=sign: 1 + 0.6 * sign * np.sin(frequency * t) for sign in (-1, 1)]

    def filling(t):
        return 1 / (1 + np.exp((0.2 + 0.5 * np.cos(frequency * t)) / 0.5))

    jumps = [
        qutip.QobjEvo([d, lambda t, f=f: f(t) * (gamma * (1 - filling(t))) ** 0.5]) for f in sides
    ] + [qutip.QobjEvo([d.dag(), lambda t, f=f: f(t) * (gamma * filling(t)) ** 0.5]) for f in sides]
    true = fcs.floquet_cumulants(0 * Z, period, jumps, current=[(jumps[2], 1), (jumps[0], -1)]).mean
    H = [0.2 * d.dag() * d, [0.5 * d.dag() * d, lambda t: np.cos(frequency * t)]]
    a_ops = [
        (qutip.QobjEvo([d, f]), lead) for f, lead in zip(sides, leads(0.5, 0, gamma), strict=True)
    ]
    solver = fcs.FCSSolver(MasterEquation(H, a_ops, period=period))
    with pytest.warns(ModelWarning, match="the drive pumps about") as caught:
        solver.cumulants(CHARGE)
    stated = str(caught[0].message).partition("about ")[2].split()[0]
    assert float(stated) == pytest.approx(abs(true), rel=0.05)
    assert solver.cumulants(Current.particles(["L", "R"])).mean == pytest.approx(0, abs=1e-15)
