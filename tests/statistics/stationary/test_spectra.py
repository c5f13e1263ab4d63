"""Spectra are right to their stated errors, against closed forms and ball arithmetic."""

import numpy as np
import pytest
import qutip
import scipy.sparse as sp
from flint import acb, acb_mat, ctx

from qutip_fcs import AccuracyWarning, Current, FCSSolver, ModelError, SteadyStateError, gallery
from qutip_fcs._linalg.frequency_domain import resolvent

d = qutip.destroy(2)
RTOL = 1e-8


def ket_bra(size, i, j):
    return qutip.projection(size, i, j)


def _balls(operator):
    return np.array([[acb(complex(x)) for x in row] for row in operator.full()])


def _conjugate(matrix):
    return np.vectorize(acb.conjugate)(matrix)


def exact_spectra(H, c_ops, counted, wlist, homodyne=False):
    """Return S[i, j, ω] and the shot noises, for one current for each of `counted`."""
    with ctx.workprec(400):
        h, one = _balls(H), _balls(qutip.qeye(H.shape[0]))
        jumps = [_balls(c) for c in c_ops]
        drift = -1j * h - sum(_conjugate(c).T @ c for c in jumps) / 2
        L = np.kron(drift, one) + np.kron(one, _conjugate(drift))
        L += sum(np.kron(c, _conjugate(c)) for c in jumps)
        signals = [
            np.kron(c, one) + np.kron(one, _conjugate(c)) if homodyne else np.kron(c, _conjugate(c))
            for c in map(_balls, counted)
        ]
        trace, first = one.ravel(), np.eye(len(L), 1, dtype=int)

        def solve(matrix, b):
            return np.array(acb_mat(matrix.tolist()).solve(acb_mat(b.tolist())).tolist())

        rho = solve(L + first * trace, first)[:, 0]
        u = np.array([trace @ J for J in signals])
        b = np.array([J @ rho - mean * rho for J, mean in zip(signals, u @ rho, strict=True)]).T
        shot = np.full(len(u), acb(1)) if homodyne else u @ rho
        values = []
        for w in wlist:
            f = u @ solve(np.diag([acb(0, w)] * len(L)) - L + np.outer(rho, trace), b)
            values.append(np.diag(shot) + _conjugate(f) + f.T)
        return np.array(values).astype(complex).transpose(1, 2, 0), shot.astype(complex).real


def dense_spectrum(H, c_ops, jump, wlist):
    """The same for a well-conditioned model, by one solve in double precision for each ω."""
    L = qutip.liouvillian(H, c_ops).to("csr").data.as_scipy()
    rho = qutip.steadystate(H, c_ops)
    mean = qutip.expect(jump.dag() * jump, rho)
    b, u = (x.full().ravel("F") for x in (jump * rho * jump.dag() - mean * rho, jump.dag() * jump))
    shifted = (sp.csc_matrix(1j * w * sp.eye(L.shape[0]) - L) for w in wlist)
    return np.array([mean + 2 * np.vdot(u, sp.linalg.spsolve(A, b)).real for A in shifted]), mean


def assert_right(found, expected, shot, reference_error=4e-16):
    """The errors meet `rtol`, and cover the distance from a reference of limited accuracy."""
    values, errors = found
    if values.ndim == 1:
        sizes = np.maximum(abs(expected), shot / 1000)
    else:
        own = np.sqrt(abs(np.einsum("iiw->iw", expected)))
        floor = np.outer(np.sqrt(shot), np.sqrt(shot))[:, :, None] / 1000
        sizes = np.maximum(own[:, None] * own, floor)
    assert (abs(values - expected) <= 10 * errors + reference_error * sizes).all()
    assert (errors <= RTOL * sizes + 1e-300).all()
    assert (errors[sizes > 0] > 0).all()


def check(H, c_ops, jump, wlist, method="auto", homodyne=False, every=1):
    current = Current.homodyne(jump) if homodyne else jump
    values, errors = FCSSolver(H, c_ops, method=method).spectrum(current, wlist, return_error=True)
    expected, shot = exact_spectra(H, c_ops, [jump], wlist[::every], homodyne)
    assert_right((values[::every], errors[::every]), expected[0, 0].real, shot[0])


@pytest.fixture(params=["whole", "subspace", "alone"])
def route(request, monkeypatch):
    """Send a small model down each of the ways in which a frequency can be solved."""
    if request.param != "whole":
        monkeypatch.setattr(resolvent, "_rounds_per_schur_form", lambda size: np.inf)
    if request.param == "alone":
        monkeypatch.setattr(resolvent.Resolvent, "solve_together", lambda self, wide: None)


def clock(steps, method="auto"):
    W = sp.eye_array(steps, k=-1) + sp.eye_array(steps, k=steps - 1) - sp.eye_array(steps)
    return FCSSolver.from_rates(W, method=method), sp.eye_array(steps, k=steps - 1)


def clock_spectrum(steps, wlist):
    with ctx.workprec(2000):
        delays = [acb(1, w) ** -steps for w in wlist]
        return np.array([float(((1 + g) / (1 - g)).real) / steps for g in delays])


@pytest.mark.parametrize("steps", [30, 100, 1000])
def test_a_clock(steps):
    w, (solver, tick) = np.linspace(0.01, 1, 100), clock(steps)
    assert_right(solver.spectrum(tick, w, return_error=True), clock_spectrum(steps, w), 1 / steps)


def test_a_clock_on_every_back_end(method):
    w, (solver, tick) = np.linspace(0.01, 0.3, 6), clock(210, method)
    assert_right(solver.spectrum(tick, w, return_error=True), clock_spectrum(210, w), 1 / 210)


def test_a_band_is_split_when_its_subspace_is_full(monkeypatch):
    monkeypatch.setattr(resolvent, "_CAPACITY", 24)
    w, (solver, tick) = np.linspace(0.01, 1, 20), clock(300)
    assert_right(solver.spectrum(tick, w, return_error=True), clock_spectrum(300, w), 1 / 300)


@pytest.mark.parametrize("steps", [3, 300])
@pytest.mark.parametrize("w", [[1e-200], [1e200], [0.32], [-1e-200, 1e-30, 1e-9, 1e9, -1e300]])
def test_extreme_and_single_frequencies(route, steps, w):
    solver, tick = clock(steps)
    assert_right(solver.spectrum(tick, w, return_error=True), clock_spectrum(steps, w), 1 / steps)


def test_empty_grids_and_zero_frequency():
    solver, tick = clock(5)
    assert [x.shape for x in solver.spectrum(tick, [], return_error=True)] == [(0,), (0,)]
    assert solver.cross_spectrum([tick, tick], []).shape == (2, 2, 0)
    assert_right(solver.spectrum(tick, [0, 0], return_error=True), np.full(2, 1 / 25), 1 / 5)


def shelving(rate):
    bright = ket_bra(3, 0, 1)
    slow = [rate**0.5 * ket_bra(3, 0, 2), rate**0.5 * ket_bra(3, 2, 1)]
    return (bright + bright.dag()) / 2, [bright, *slow], bright


def test_a_shelving_atom(method):
    check(*shelving(1e-7), np.logspace(-8, 1, 40), method)


@pytest.mark.parametrize("rate", [1e-7, 1e-12])
def test_a_shelving_atom_by_every_route(route, rate):
    check(*shelving(rate), np.logspace(-18, 1, 12))


def shuttle(levels):
    b, dot = qutip.destroy(levels) & qutip.qeye(2), qutip.qeye(levels) & d
    x = (b + b.dag()) / 2**0.5
    c_ops = [0.05**0.5 * c for c in ((x / 2).expm() * dot, (-x / 2).expm() * dot.dag(), b)]
    return b.dag() * b - x * dot.dag() * dot / 2, c_ops, c_ops[0]


@pytest.mark.parametrize("levels", [9, 11])
def test_a_shuttle(levels):
    model, w = shuttle(levels), np.linspace(0.04, 4, 100)
    values, errors = FCSSolver(*model[:2]).spectrum(model[2], w, return_error=True)
    assert_right((values[::9], errors[::9]), *dense_spectrum(*model, w[::9]), 1e-12)


def cat(levels, photons, loss):
    a = qutip.destroy(levels)
    return 0 * a, [a * a - photons, loss**0.5 * a], loss**0.5 * a


def test_the_homodyne_spectrum_of_a_cat_qubit(route):
    check(*cat(8, 2.0, 1e-3), np.logspace(-6, 1, 15), homodyne=True, every=7)


def rabi(levels, frequency, detuning):
    a, atom = qutip.destroy(levels) & qutip.qeye(2), qutip.qeye(levels) & d
    H = frequency * a.dag() * a + (frequency + detuning) * atom.dag() * atom
    return H + 3 * (a + a.dag()) * (atom + atom.dag()), [a, 0.5 * atom, 0.3 * atom.dag()], a


@pytest.mark.parametrize("homodyne", [False, True])
@pytest.mark.parametrize("detuning", [0, 2e6])
def test_a_rabi_model_in_the_lab_frame(route, detuning, homodyne):
    w = np.array([0.1, 6, 1e7 - 3, 1e7, 1e7 + detuning + 0.2, 2e7])
    check(*rabi(3, 1e7, detuning), w, homodyne=homodyne)


def test_a_thermal_cavity_in_the_lab_frame(method):
    a, offsets = qutip.destroy(18), np.linspace(-2, 2, 9)
    solver = FCSSolver(2.0**23 * qutip.num(18), [1.0625 * a, 0.25 * a.dag()], method=method)
    found = solver.spectrum(Current.homodyne(1.0625 * a), 2.0**23 + offsets, return_error=True)
    width = 1.0625**2 - 0.25**2
    lines = sum(width / (width**2 / 4 + x**2) for x in (offsets, 2.0**24 + offsets))
    assert_right(found, 1 + 1.0625**2 * 0.25**2 / width * lines, 1.0, 1e-14)


def test_rates_of_e_to_the_minus_80(method, route):
    up, w = np.exp(-40.0), np.array([1e-40, 1e-3, 1, 30])
    found = FCSSolver(0 * d, [d, up * d.dag()], method=method).spectrum(d, w, return_error=True)
    assert_right(found, np.full(4, up**2), up**2)


def test_two_traps_that_empty_at_e_to_the_minus_80(route):
    slow = [np.exp(-40.0) * ket_bra(3, 2, 0), np.exp(-39.0) * ket_bra(3, 2, 1)]
    fast = [ket_bra(3, 0, 2), 2 * ket_bra(3, 1, 2)]
    check(qutip.qzero(3), slow + fast, fast[0], np.logspace(-40, 2, 15))


@pytest.mark.parametrize("homodyne", [False, True])
def test_a_cavity_with_1e_minus_20_photons(method, homodyne):
    a = qutip.destroy(5)
    H = 2 * a.dag() ** 2 * a**2 + 5e-11 * (a + a.dag())
    check(H, [a], a, np.array([1e-3, 1, 4]), method, homodyne)


def test_a_large_coherent_cavity_has_white_noise(method):
    a = qutip.destroy(24)
    for drive in (2.0**-34, 0.5):
        solver = FCSSolver(drive * (a + a.dag()), [a], method=method)
        found = solver.spectrum(a, [1e-3, 0.5, 7], return_error=True)
        assert_right(found, np.full(3, 4 * drive**2), 4 * drive**2)


@pytest.mark.parametrize("levels", [11, 12, 15])
@pytest.mark.parametrize("method", ["direct", "no-jump"])
def test_a_large_constant_in_the_hamiltonian_changes_nothing(levels, method):
    a, w = qutip.destroy(levels), np.linspace(0.1, 3, 4)
    H, c_ops = a + a.dag(), [a, qutip.qdiags(np.exp(1j * np.arange(levels)))]
    found = FCSSolver(H + 2.0**30, c_ops, method=method).spectrum(a, w, return_error=True)
    assert_right(found, *dense_spectrum(H, c_ops, a, w), 1e-13)


def test_a_mode_too_slow_for_double_precision(route):
    H, c_ops, jump = shelving(1e-18)
    turn = qutip.Qobj([[1, 0, 0], [0, 0.6, 0.8], [0, -0.8, 0.6]])
    H, jump, *c_ops = (turn * x * turn.dag() for x in (H, jump, *c_ops))
    check(H, c_ops, jump, np.logspace(-24, 0, 9))


def test_an_exceptional_point(route):
    check((d + d.dag()) / 8, [d], d, np.array([1e-6, 0.1, 0.75, 5]))


@pytest.mark.parametrize("unit", [1e-100, 1e100])
def test_any_units(route, unit):
    c = unit**0.5 * d
    check(unit * (d + d.dag()), [c], c, unit * np.array([1e-9, 0.1, 2, 1e9]))


@pytest.mark.parametrize("weight", [1e-200, 1e200])
def test_weights_whose_square_does_not_fit_are_refused(weight):
    with pytest.raises(ModelError, match="outside double precision"):
        FCSSolver(d + d.dag(), [d]).spectrum(Current([d], weights=[weight]), [1.0])


def test_cross_spectra_with_zero_jumps_and_currents(method):
    c_ops = [d, 0 * d, 0.5 * d.dag(), 0 * d.dag()]
    solver, w = FCSSolver(d + d.dag(), c_ops, method=method), np.array([-2.0, 0.0, 0.3, 2.0])
    expected, shot = exact_spectra(d + d.dag(), c_ops, c_ops, w)
    assert_right(solver.cross_spectrum(c_ops, w, return_error=True), expected, shot)
    values = solver.cross_spectrum([d, Current([d], weights=[0])], w)
    assert values[0, 0] == pytest.approx(expected[0, 0], rel=RTOL)
    assert not values[1].any()


def test_cross_spectra_of_currents_far_apart_in_size(route):
    H, c_ops, _ = shelving(1e-9)
    w = np.array([1e-10, 1e-9, 1e-3, 1.0])
    found = FCSSolver(H, c_ops).cross_spectrum(c_ops, w, return_error=True)
    assert_right(found, *exact_spectra(H, c_ops, c_ops, w))


def test_a_state_that_is_dark_by_interference(method):
    excite = 0.3 * ket_bra(3, 2, 0) + 0.7 * ket_bra(3, 2, 1)
    c_ops = [ket_bra(3, 0, 2), ket_bra(3, 1, 2)]
    solver = FCSSolver(excite + excite.dag(), c_ops, method=method)
    values, errors = solver.spectrum(c_ops[0], [0.1, 1], return_error=True)
    assert (abs(values) <= 10 * errors).all()
    assert errors.max() < 1e-28


def test_a_spectator_that_never_decays(method):
    """Its frequency, 2, is undamped, and its populations make several steady states."""
    H = ((d + d.dag()) & qutip.qeye(2)) + (qutip.qeye(2) & qutip.sigmax())
    jump, w = d & qutip.qeye(2), np.array([1e-200, 1e-6, 1.0, 2.0, 2 + 1e-9])
    solver = FCSSolver(H, [jump], rho0=qutip.basis([2, 2], [0, 0]), method=method)
    expected, shot = exact_spectra(d + d.dag(), [d], [d], w)
    assert_right(solver.spectrum(jump, w, return_error=True), expected[0, 0].real, shot[0])


def test_a_mixture_of_steady_states_that_count_differently_is_refused():
    H = (d + d.dag()) & (qutip.sigmax() + 2)
    solver = FCSSolver(H, [d & qutip.qeye(2)], rho0=qutip.basis([2, 2], [0, 0]))
    with pytest.raises(SteadyStateError, match="count differently"):
        solver.spectrum(d & qutip.qeye(2), [1.0])


def test_a_narrow_line_that_is_barely_coupled(route):
    atom, mode = d & qutip.qeye(2), qutip.qeye(2) & d
    H = atom + atom.dag() + 3 * mode.dag() * mode + 1e-5 * atom.dag() * atom * (mode + mode.dag())
    check(H, [atom, 1e-5 * mode], atom, np.array([1.0, 2.9, 3.0, 3 + 1e-10]))


def test_a_ready_made_liouvillian(route):
    H, c_ops, jump = shelving(1e-5)
    w = np.logspace(-7, 1, 9)
    found = FCSSolver(qutip.liouvillian(H, c_ops)).spectrum(jump, w, return_error=True)
    expected, shot = exact_spectra(H, c_ops, [jump], w)
    assert_right(found, expected[0, 0].real, shot[0])


def test_the_rounding_of_a_liouvillian_is_part_of_the_error(route):
    H, c_ops, jump = shelving(1e-11)
    turn, w = qutip.rand_unitary(3, seed=1), np.logspace(-12, -10, 3)
    H, jump, *c_ops = (turn * x * turn.dag() for x in (H, jump, *c_ops))
    H = (H + H.dag()) / 2
    with pytest.warns(AccuracyWarning, match="ready-made Liouvillian"):
        values, errors = FCSSolver(qutip.liouvillian(H, c_ops)).spectrum(jump, w, return_error=True)
    assert (abs(values - exact_spectra(H, c_ops, [jump], w)[0][0, 0]) <= 10 * errors).all()
    check(H, c_ops, jump, w)


def test_a_tolerance_below_rounding_warns(route):
    solver = FCSSolver(d + d.dag(), [d], options={"rtol": 1e-20})
    with pytest.warns(AccuracyWarning, match="Rounding in double precision"):
        values = solver.spectrum(d, [1.0])
    assert values == pytest.approx(exact_spectra(d + d.dag(), [d], [d], [1.0])[0][0, 0], rel=1e-14)


@pytest.mark.parametrize("method", ["direct", "ilu", "no-jump"])
def test_a_value_does_not_depend_on_the_other_frequencies(method):
    problem, w = gallery.jaynes_cummings(8, 0.4, g=8.0), np.linspace(0.1, 10, 40)
    solver = FCSSolver(problem, method=method)
    values, errors = solver.spectrum(problem.current, w, return_error=True)
    for k in (0, 23):
        (alone,), (error,) = solver.spectrum(problem.current, w[[k]], return_error=True)
        assert abs(alone - values[k]) <= error + errors[k]
    assert solver.stats["factorizations"] < len(w) / 2


def test_many_separate_lines_do_not_take_a_factorisation_each():
    chain, w = gallery.xxz_chain(5, anisotropy=2.0, gamma=0.01), np.linspace(0.05, 5, 100)
    solver, jump = FCSSolver(chain), chain.c_ops[0]
    L, J = qutip.liouvillian(chain.system, chain.c_ops), qutip.sprepost(jump, jump.dag()).full()
    rho, trace = qutip.operator_to_vector(qutip.steadystate(L)).full(), np.eye(32).ravel()
    response = np.linalg.solve(1j * w[40] * np.eye(1024) - L.full(), J @ rho)
    expected = (trace @ J @ (rho + 2 * response)).real
    assert solver.spectrum(jump, w)[40] == pytest.approx(expected[0], rel=1e-8)
    assert solver.stats["factorizations"] < 5
