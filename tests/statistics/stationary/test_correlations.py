"""Correlations, g2 and waiting times are right to their stated errors, with no warning."""

import pickle
import subprocess
import sys
from pathlib import Path

import mpmath
import numpy as np
import pytest
import qutip
import scipy.linalg as la
import scipy.sparse as sp

from qutip_fcs import AccuracyWarning, Current, FCSSolver, ModelError, SteadyStateError, gallery

d = qutip.destroy(2)
EPS = 2.0**-52


@pytest.fixture(autouse=True)
def _keep_small_entries():
    with qutip.CoreOptions(auto_tidyup=False), mpmath.workdps(60):
        yield


def closed_form(function, times):
    return np.array([float(function(mpmath.mpf(float(t)))) for t in times])


def check(found, true, floor, slack=0.0):
    """`slack` is how far the reference may be from the truth, relative to the size."""
    (values, errors), sizes = np.asarray(found), np.maximum(np.abs(true), floor)
    assert (abs(values - true) <= 10 * errors + slack * sizes + 2 * EPS * np.abs(true)).all()
    assert (errors <= 1e-8 * sizes).all()


def check_waits(waits, density, mean, variance, slack=0.0):
    check((waits.density, waits.error), density, 1 / float(mean), slack)
    moments = [waits.mean, waits.variance], [waits.mean_error, waits.variance_error]
    check(moments, [float(mean), float(variance)], 0.0, slack)


@pytest.mark.parametrize(("b", "as_liouvillian"), [(80, False), (70, True)])
def test_a_cold_level(method, b, as_liouvillian):
    amplitude = np.exp(-b / 2)
    model, rate = (d.dag() * d, [d, amplitude * d.dag()]), mpmath.mpf(amplitude) ** 2
    solver = FCSSolver(*([qutip.liouvillian(*model)] if as_liouvillian else model), method=method)
    t, slack = np.append(0, np.geomspace(1e-3, 10 * np.exp(b), 20)), 8 * EPS * as_liouvillian
    g2 = solver.g2(d, t, return_error=True)
    assert g2[0][0] == 0
    check(g2, closed_form(lambda t: -mpmath.expm1(-(1 + rate) * t), t), 1.0, slack)
    density = closed_form(lambda t: rate / (1 - rate) * (mpmath.exp(-rate * t) - mpmath.exp(-t)), t)
    check_waits(solver.waiting_times(d, t), density, 1 + 1 / rate, 1 + rate**-2, slack)
    # The wait after an excitation is short, beside a state that waits e^b.
    dwell = solver.waiting_times(d, t, start=model[1][1])
    check_waits(dwell, closed_form(lambda t: mpmath.exp(-t), t), 1, 1, slack)


def test_rare_jumps_of_a_bright_atom(method):
    rare = np.exp(-40) * qutip.qeye(2)
    rate, t = np.exp(-40) ** 2, np.geomspace(1, 1e36, 10)
    waits = FCSSolver(qutip.sigmax(), [d, rare], method=method).waiting_times(rare, t)
    check_waits(waits, rate * np.exp(-rate * t), 1 / rate, rate**-2, slack=1e-14)


@pytest.mark.parametrize(("levels", "photons"), [(4, 1e-20), (30, 1e-20), (4, 1e-8)])
def test_a_weakly_driven_cavity(method, levels, photons):
    a, t = qutip.destroy(levels), np.append(0, np.geomspace(0.01, 1e30, 17))
    drive = 0.5j * photons**0.5 * (a.dag() - a)
    waits = FCSSolver(drive, [a], method=method).waiting_times(a, t)
    check_waits(waits, photons * np.exp(-photons * t), 1 / photons, photons**-2, slack=1e-14)
    # To lowest order in the drive, the amplitude of two photons is 1 / (1 + 4i) of a coherent one.
    kerr = FCSSolver(drive + 2 * a.dag() ** 2 * a**2, [a], method=method)
    true = abs(1 - 4j / (1 + 4j) * np.exp(-t / 2)) ** 2
    check(kerr.g2(a, t, return_error=True), true, 1.0, slack=10 * photons + 1e-15)


def test_a_small_g2_keeps_its_digits(method):
    a = qutip.destroy(4)
    solver = FCSSolver(1e-7 * (a + a.dag()) + 1e9 * a.dag() ** 2 * a**2, [a], method=method)
    assert solver.g2(a, [0])[0] == pytest.approx(1 / (1 + 4e18), rel=1e-6, abs=0)


@pytest.mark.parametrize("levels", [7, 40])
def test_strong_bunching_falls_to_one(levels):
    a, gain, t = (
        qutip.destroy(levels),
        mpmath.mpf(2) ** -22,
        np.append(np.linspace(0, 80, 21), 1e30),
    )
    solver = FCSSolver(0.5j * float(gain) * (a.dag() ** 2 - a**2), [a])

    def siegert(t):
        x, p = (
            gain / (1 - 2 * sign * gain) * mpmath.exp(-(0.5 - sign * gain) * t) for sign in (1, -1)
        )
        return (x - p) / 2, (x + p) / 2

    true = closed_form(lambda t: 1 + sum(c**2 for c in siegert(t)) / siegert(0)[0] ** 2, t)
    assert true[0] > 1e12
    check(solver.g2(a, t, return_error=True), true, 1.0, slack=1e-14)


def test_a_nearly_dark_state(method):
    """Two ground states, whose dark superposition a detuning of 1e-7 spoils."""
    one, two, top = (qutip.basis(3, k) for k in range(3))
    H = (one + two) * top.dag() / 2 + top * (one + two).dag() / 2 + 1e-7 * one.proj()
    c_ops, t = [one * top.dag(), two * top.dag()], [0.0, 0.5, 30.0, 200.0]
    L, J = (
        mpmath.matrix(x.full())
        for x in (qutip.liouvillian(H, c_ops), qutip.sprepost(c_ops[0], c_ops[0].dag()))
    )
    bordered, trace = L.copy(), mpmath.matrix(np.eye(3).reshape(1, 9))
    bordered[0, :] = trace
    after = J * mpmath.lu_solve(bordered, mpmath.eye(9)[:, 0])
    mean = (trace * after)[0]
    true = closed_form(lambda t: ((trace * J * mpmath.expm(L * t) * after)[0] / mean**2).real, t)
    check(FCSSolver(H, c_ops, method=method).g2(c_ops[0], t, return_error=True), true, 1.0)


@pytest.mark.parametrize("as_liouvillian", [False, True])
def test_a_state_that_is_dark_by_interference(method, as_liouvillian):
    one, two, top = (qutip.basis(3, k) for k in range(3))
    coupling = (0.3 * one + 0.7 * two) * top.dag()
    model = coupling + coupling.dag(), [0.9 * one * top.dag(), 0.6 * two * top.dag()]
    solver = FCSSolver(*([qutip.liouvillian(*model)] if as_liouvillian else model), method=method)
    values, errors = solver.correlation(model[1][0], [0, 1, 1e30], return_error=True)
    assert (abs(values) <= errors).all()
    assert errors.max() < 1e-13
    with pytest.raises(ModelError, match="non-zero mean"):
        solver.g2(model[1][0], [1.0])


@pytest.mark.parametrize("steps", [30, 200, 1000])
def test_a_clock(steps):
    W = sp.csr_array(np.roll(np.eye(steps), 1, 0) - np.eye(steps))
    link = sp.csr_array(([1.0], ([0], [steps - 1])), shape=W.shape)
    solver, t = FCSSolver.from_rates(W), np.linspace(0, 2 * steps, 21)

    def erlang(t, rounds=1):
        return t ** (rounds * steps - 1) * mpmath.exp(-t) / mpmath.factorial(rounds * steps - 1)

    check_waits(solver.waiting_times(link, t), closed_form(erlang, t), steps, steps)
    true = closed_form(lambda t: steps * sum(erlang(t, k) for k in range(1, 12)), t)
    check(solver.g2(link, t, return_error=True), true, 1.0)


def test_a_cavity_in_the_lab_frame(method):
    a, n, t = qutip.destroy(60), 1 / 63, np.append(np.linspace(0, 20, 31), 1e30)
    c_ops = [8 / 63**0.5 * a, 63**-0.5 * a.dag()]
    solver = FCSSolver(1e7 * qutip.num(60), c_ops, method=method)
    true = closed_form(lambda t: 2 * n * (1 + n) * mpmath.exp(-t / 2) * mpmath.cos(10**7 * t), t)
    check(
        solver.correlation(Current.homodyne(c_ops[0]), t, return_error=True), true, true[0], 1e-14
    )


def test_a_cavity_and_transmon_with_counter_rotating_terms():
    a, b = qutip.destroy(6) & qutip.qeye(4), qutip.qeye(6) & qutip.destroy(4)
    H = 7 * a.dag() * a + 5 * b.dag() * b - 0.1 * b.dag() ** 2 * b**2
    H, c_ops = 2e9 * np.pi * (H + 0.1 * (a + a.dag()) * (b + b.dag())), [1e3 * a, 2e2 * b]
    t = np.linspace(0, 1e-5, 101)
    L, J = qutip.liouvillian(H, c_ops), qutip.sprepost(c_ops[0], c_ops[0].dag()).full()
    x, row = J @ qutip.steadystate(L).full().ravel("F"), np.eye(24).ravel() @ J
    step, mean, true = la.expm(t[1] * L.full()), x[::25].sum(), []
    for _ in t:
        true.append((row @ x / mean**2).real)
        x = step @ x
    check(FCSSolver(H, c_ops).g2(c_ops[0], t, return_error=True), true, 1.0, slack=1e-6)


def test_a_large_sector_follows_a_slow_switch_for_any_time():
    a, on = qutip.destroy(30) & qutip.qeye(2), qutip.qeye(30) & d
    slow, t = 2.0**-30, np.geomspace(0.1, 1e30, 32)
    solver = FCSSolver(0.5 * (a + a.dag()) * on.dag() * on, [a, 2.0**-15 * on, 2.0**-15 * on.dag()])
    # The switch is a telegraph process, whatever the cavity does.
    found = solver.g2(2.0**-15 * on, t, return_error=True)
    check(found, -np.expm1(-2 * slow * t), 1.0)
    check(solver.g2(a, t, return_error=True), 1 + np.exp(-2 * slow * t), 1.0, slack=100 * slow)


@pytest.mark.parametrize("as_liouvillian", [False, True])
def test_several_steady_states(method, as_liouvillian):
    """Two atoms that decay together act as one in a dark singlet and a triplet."""
    low, t = (d & qutip.qeye(2)) + (qutip.qeye(2) & d), np.array([0, 0.3, 2, 50, 1e30])
    model = low + low.dag(), [low]
    system = [qutip.liouvillian(*model)] if as_liouvillian else model
    spin = qutip.jmat(1, "-")
    L, J = qutip.liouvillian(spin + spin.dag(), [spin]), qutip.sprepost(spin, spin.dag()).full()
    after, row = J @ qutip.steadystate(L).full().ravel("F"), np.eye(3).ravel() @ J
    true = [row @ la.expm(min(x, 200) * L.full()) @ after / after[::4].sum() ** 2 for x in t]
    solver = FCSSolver(*system, rho0=qutip.basis([2, 2], [0, 0]).proj(), method=method)
    check(solver.g2(low, t, return_error=True), np.real(true), 1.0, slack=1e-12)
    mixed = FCSSolver(*system, rho0=qutip.basis([2, 2], [0, 1]).proj(), method=method)
    with pytest.raises(SteadyStateError, match="count differently"):
        mixed.correlation(low, t)


def test_the_rounding_of_a_liouvillian_is_part_of_the_error():
    model = 1e11 * d.dag() * d, [d, 0.5 * d.dag()]
    current, t = Current.homodyne(d), [1.0, 2.0]
    with pytest.warns(AccuracyWarning, match="ready-made Liouvillian"):
        _, errors = FCSSolver(qutip.liouvillian(*model)).correlation(current, t, return_error=True)
    assert errors.min() > 1e-7
    true = closed_form(lambda t: 0.4 * mpmath.exp(-0.625 * t) * mpmath.cos(10**11 * t), t)
    check(FCSSolver(*model).correlation(current, t, return_error=True), true, 0.4, slack=1e-15)


@pytest.mark.parametrize("unit", [1e-120, 1e120])
def test_any_unit_of_time(unit):
    solver = FCSSolver(unit * d.dag() * d, [unit**0.5 * d, unit**0.5 * d.dag()])
    t = np.array([0, 0.5, 3])
    check(solver.g2(unit**0.5 * d, t / unit, return_error=True), -np.expm1(-2 * t), 1.0, 1e-15)
    waits = solver.waiting_times(unit**0.5 * d, t / unit)
    check_waits(waits, unit * t * np.exp(-t), 2 / unit, 2 / unit**2, slack=1e-15)


@pytest.mark.parametrize("cutoff", [2, 12])
def test_a_value_does_not_depend_on_the_grid(cutoff):
    problem = gallery.jaynes_cummings(cutoff, 0.6, g=3.0)
    solver, current = FCSSolver(problem), problem.current
    assert [x.shape for x in solver.g2(current, [], return_error=True)] == [(0,), (0,)]
    assert solver.waiting_times(current, []).error.shape == (0,)
    value, error = solver.g2(current, [1.0], return_error=True)
    for grid in (np.linspace(1, 30, 50), np.geomspace(1, 1e300, 50), [-1.0, 0.0, 1.0, 1e-300]):
        values, errors = solver.g2(current, grid, return_error=True)
        assert abs(values[0] - value) <= errors[0] + error


def test_an_easy_g2_does_not_load_numba():
    code = (
        "import sys, qutip_fcs as fcs; atom = fcs.gallery.resonance_fluorescence();"
        "fcs.FCSSolver(atom).g2(atom.current, [0, 1, 10]); print('numba' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


def test_waiting_times_that_were_saved_without_errors_still_open():
    saved = Path(__file__).parents[2] / "data" / "waiting-times-without-errors.pickle"
    waits = pickle.loads(saved.read_bytes())
    t = waits.times
    assert waits.density == pytest.approx((np.exp(-0.1 * t) - np.exp(-0.5 * t)) / 8)
    assert (waits.mean, waits.variance) == pytest.approx((12, 104))
    assert waits.error.shape == (3,)
    assert np.isnan([*waits.error, waits.mean_error, waits.variance_error]).all()


def test_a_jump_of_weight_zero_still_ends_a_wait():
    c_ops = [d, d.dag()]
    waits = FCSSolver(None, c_ops).waiting_times(Current(c_ops, [1, 0]))
    assert (waits.mean, waits.variance) == pytest.approx((1, 1))


@pytest.mark.parametrize("weight", [1e160, 1e-170])
def test_weights_whose_squares_leave_double_precision(weight):
    solver = FCSSolver(None, [d, d.dag()])
    assert solver.g2((d, weight), [1.0]) == pytest.approx(1 - np.exp(-2))
    with pytest.raises(ModelError, match="outside double precision"):
        solver.correlation((d, weight), [1.0])


def test_the_error_of_a_strongly_bunched_state_decays_with_it():
    a, sm = qutip.destroy(6) & qutip.qeye(2), qutip.qeye(6) & d
    H = 10 * a.dag() * sm + 1e-4 * a
    values, errors = FCSSolver(H + H.dag(), [a, 0.01 * sm]).g2(a, [1e6], return_error=True)
    assert abs(values - 1) <= errors < 1e-8
