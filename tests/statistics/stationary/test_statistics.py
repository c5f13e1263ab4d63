"""Joint cumulants, spectra, homodyne currents, correlations and waiting times."""

import exact
import hard_models
import numpy as np
import pytest
import qutip
import scipy.linalg as la

from qutip_fcs import Current, FCSSolver, ModelError, ModelWarning, cumulants, gallery

d = qutip.destroy(2)
OUT, IN = 0.1**0.5 * d, 0.5**0.5 * d.dag()
W = np.array([0.0, 1e-6, -0.3, 0.6, 5.0, 1e3])


@pytest.fixture(params=["operators", "liouvillian", "rates"])
def dot(request, method):
    """The solver of the dot, its outgoing jump and its incoming jump."""
    if request.param == "rates":
        solver = FCSSolver.from_rates(np.array([[-0.5, 0.1], [0.5, -0.1]]), method=method)
        return solver, np.array([[0, 0.1], [0, 0]]), np.array([[0, 0], [0.5, 0]])
    model = d.dag() * d, [OUT, IN]
    model = [qutip.liouvillian(*model)] if request.param == "liouvillian" else model
    return FCSSolver(*model, method=method), OUT, IN


def dense_parts(H, c_ops, jump):
    """Return L, the jump's superoperator, the steady state and the trace, from QuTiP."""
    L = qutip.liouvillian(H, c_ops)
    rho = qutip.operator_to_vector(qutip.steadystate(L)).full().ravel()
    return L.full(), qutip.sprepost(jump, jump.dag()).full(), rho, np.eye(H.shape[0]).ravel()


def test_dot_covariance_and_joint_cumulants(dot):
    solver, out, into = dot
    # What goes in comes out, so all these counts agree at long times.
    signs = np.array([1, 1, -1, 0])
    found = solver.covariance([out, into, [(out, -2.0), (into, 1.0)], [(out, 1), (into, -1)]])
    assert found == pytest.approx(13 / 216 * np.outer(signs, signs), abs=1e-10)
    assert solver.joint_cumulant([out, into], (2, 1)) == pytest.approx(0.033179012345679)
    assert solver.joint_cumulant([out, out, into], (4, 0, 6)) == pytest.approx(0.23481859095854)


def test_dot_spectra(dot):
    solver, out, into = dot
    assert solver.spectrum(out, W) == pytest.approx((1 - 0.1 / (0.36 + W**2)) / 12, rel=1e-8)
    # An electron leaves at rate 0.1 after it came, and the next comes at rate 0.5 after it left.
    expected = (0.1 - 1 / 12) / 12 / (0.6 - 1j * W) + (0.5 - 1 / 12) / 12 / (0.6 + 1j * W)
    cross = solver.cross_spectrum([out, into], W)
    assert cross[0, 1] == pytest.approx(expected, rel=1e-7)
    assert cross[1, 0] == pytest.approx(expected.conj(), rel=1e-7)


def test_dot_correlation_and_g2(dot):
    solver, out, _ = dot
    taus = np.array([3.0, 0.0, -1.0, 1.0, 200.0])
    assert solver.correlation(out, taus) == pytest.approx(
        -np.exp(-0.6 * abs(taus)) / 144, abs=1e-12
    )
    assert solver.g2(out, taus) == pytest.approx(1 - np.exp(-0.6 * abs(taus)), abs=1e-9)


def test_dot_waiting_times(dot):
    solver, out, into = dot
    t = np.linspace(0, 40, 9)
    waits = solver.waiting_times(out, t)
    assert waits.density == pytest.approx((np.exp(-0.1 * t) - np.exp(-0.5 * t)) / 8, abs=1e-10)
    assert (waits.mean, waits.variance) == pytest.approx((12, 104))
    dwell = solver.waiting_times(out, t, start=into)
    assert dwell.density == pytest.approx(0.1 * np.exp(-0.1 * t))
    assert (dwell.mean, dwell.variance) == pytest.approx((10, 100))
    assert solver.waiting_times(Current(out, efficiency=0.25), []).mean == pytest.approx(48)


@pytest.mark.parametrize("seed", [1, 2, 3, 5, 6, 7])
def test_joint_cumulants_add_up_to_those_of_a_sum(method, seed):
    H, c_ops, _ = hard_models.seeded(seed)
    a, b = [(c_ops[0], 1.0), (c_ops[-1], 0.5)], [(c_ops[-1], -2.0)]
    solver = FCSSolver(H, c_ops, method=method)
    terms = [n * solver.joint_cumulant([a, b], (3 - k, k)) for k, n in enumerate((1, 3, 3, 1))]
    total = exact.lindblad_cumulants(H, c_ops, [(c_ops[0], 1.0), (c_ops[-1], -1.5)], 3)[2]
    assert sum(terms) == pytest.approx(total, abs=1e-8 * np.abs(terms).sum())


def test_equal_operators_of_two_leads_are_different_jumps():
    left, right = 0.05**0.5 * d, 0.05**0.5 * d
    # Each outgoing electron picks a lead at random.
    same, other = (13 / 216 + 1 / 12) / 4, (13 / 216 - 1 / 12) / 4
    solver = FCSSolver(d.dag() * d, [left, right, IN])
    assert solver.covariance([left, right, left])[0] == pytest.approx([same, other, same])
    with pytest.warns(ModelWarning, match="same object"):
        found = qutip.liouvillian(d.dag() * d, [left, right, IN]).fcs.covariance([left, right])
    assert found[0] == pytest.approx([same, other])
    alone = FCSSolver(d.dag() * d, [OUT, IN])
    assert alone.covariance([OUT, OUT.copy()]) == pytest.approx(np.full((2, 2), 13 / 216))


def test_onsager_reciprocity():
    def model(forces):
        fills = [1 / (1 + np.exp(0.4 - force)) for force in forces]
        c_ops = [
            (rate * p) ** 0.5 * op
            for rate, f in zip((1, 0.4, 2), fills, strict=True)
            for p, op in ((f, d.dag()), (1 - f, d))
        ]
        return FCSSolver(d.dag() * d, c_ops), [
            [(c_ops[k], 1), (c_ops[k + 1], -1)] for k in (0, 2, 4)
        ]

    def means(forces):
        solver, currents = model(forces)
        return np.array([solver.cumulants(current, 1).mean for current in currents])

    response = np.array([(means(step) - means(-step)) / 2e-4 for step in 1e-4 * np.eye(3)])
    solver, currents = model(np.zeros(3))
    assert response == pytest.approx(response.T, rel=1e-7)
    assert solver.covariance(currents) == pytest.approx(2 * response, rel=1e-7)


def test_spectra_against_countstat(method):
    problem = gallery.double_dot()
    L, w = qutip.liouvillian(problem.system, problem.c_ops), [0.0, 0.7, 2.3]
    noise = qutip.countstat_current_noise(
        L, problem.c_ops, w, rhoss=qutip.steadystate(L), sparse=False
    )[1]
    assert L.fcs(method=method).cross_spectrum(problem.c_ops, w).real == pytest.approx(noise)


@pytest.mark.parametrize(
    "problem", [gallery.jaynes_cummings(11, 0.4, g=8.0), gallery.ising_chain(4)]
)
@pytest.mark.parametrize("method", ["direct", "ilu", "no-jump"])
def test_a_spectrum_with_many_lines(method, problem):
    jump, w = problem.c_ops[0], np.linspace(0.01, 30, 25)
    L, J, rho, trace = dense_parts(problem.system, problem.c_ops, jump)
    mean, (T, U) = trace @ J @ rho, la.schur(L, "complex")
    b = U.conj().T @ (J @ rho - mean * rho)
    solutions = [la.solve_triangular(1j * x * np.eye(len(L)) - T, b) for x in w]
    expected = (mean + 2 * np.array(solutions) @ (trace @ J @ U)).real
    assert FCSSolver(problem, method=method).spectrum(jump, w) == pytest.approx(expected, rel=1e-8)


def test_g2_of_resonance_fluorescence(method):
    atom, t = gallery.resonance_fluorescence(rabi=2.0), np.linspace(0, 8, 30)
    mu = np.sqrt(4 - 1 / 16)
    expected = 1 - np.exp(-0.75 * t) * (np.cos(mu * t) + 0.75 / mu * np.sin(mu * t))
    assert FCSSolver(atom, method=method).g2(atom.current, t) == pytest.approx(expected, abs=1e-9)


def test_g2_of_a_large_sector_against_qutip():
    problem, t = gallery.jaynes_cummings(14, 0.6, g=3.0), np.linspace(0, 12, 25)
    a, tight = problem.c_ops[0], {"atol": 1e-13, "rtol": 1e-11, "nsteps": 10**6}
    expected = qutip.coherence_function_g2(problem.system, None, t, [a], a, options=tight)[0]
    assert FCSSolver(problem).g2(a, t) == pytest.approx(expected.real, rel=1e-7)


def test_correlation_reaches_the_slow_times_of_a_large_sector():
    # A coherent cavity whose drive is switched on and off at random, very slowly.
    a, on, slow = qutip.destroy(16) & qutip.qeye(2), qutip.qeye(16) & qutip.destroy(2), 1e-6
    c_ops = [a, slow**0.5 * on, slow**0.5 * on.dag()]
    t = np.array([1e3, 1e4, 3e5, 1e6, 1e8])
    found = FCSSolver(0.5 * (a + a.dag()) * on.dag() * on, c_ops).g2(a, t)
    assert found == pytest.approx(1 + np.exp(-2 * slow * t), rel=2e-5)


def test_waiting_times_of_a_large_sector(method):
    problem, t = gallery.jaynes_cummings(8, 0.6, g=3.0), np.array([0, 0.1, 1, 7.0])
    L, J, rho, trace = dense_parts(problem.system, problem.c_ops, problem.c_ops[0])
    rate = (trace @ J @ rho).real
    density = [(trace @ J @ la.expm((L - J) * time) @ J @ rho).real / rate for time in t]
    waits = FCSSolver(problem, method=method).waiting_times(problem.current, t)
    assert waits.density == pytest.approx(density, rel=1e-7)
    assert waits.mean == pytest.approx(1 / rate)


@pytest.mark.parametrize("as_liouvillian", [False, True])
def test_homodyne_spectrum_of_a_thermal_cavity(method, as_liouvillian):
    a, n, omega, eta = qutip.destroy(17), 0.2, 2.0, 0.6
    model = omega * a.dag() * a, [(n + 1) ** 0.5 * a, n**0.5 * a.dag()]
    solver = FCSSolver(*([qutip.liouvillian(*model)] if as_liouvillian else model), method=method)
    lines = sum(1 / (0.25 + (W - sign * omega) ** 2) for sign in (1, -1))
    current = Current.homodyne(model[1][0], 0.3, eta)
    assert solver.spectrum(current, W) == pytest.approx(1 + eta * n * (n + 1) * lines, rel=1e-8)
    assert solver.cumulants(current, 3)[::2] == pytest.approx([0, 0], abs=1e-12)


def test_resonance_fluorescence_is_squeezed(method):
    atom = gallery.resonance_fluorescence(rabi=0.3)
    c, solver = atom.c_ops[0], FCSSolver(atom, method=method)
    x = -1j * (c - c.dag())
    rho, t = qutip.steadystate(atom.system, [c]), np.linspace(0, 60, 6001)
    kicked = -1j * (c * rho - rho * c.dag()) - qutip.expect(x, rho) * rho
    tight = {"atol": 1e-13, "rtol": 1e-11, "normalize_output": False}
    curve = qutip.mesolve(atom.system, kicked, t, [c], e_ops=[x], options=tight).expect[0].real
    current = Current.homodyne(c, np.pi / 2)
    assert solver.correlation(current, t[::500]) == pytest.approx(curve[::500], abs=1e-9)
    mean, noise = solver.cumulants(current)
    assert mean == pytest.approx(qutip.expect(x, rho))
    assert noise == pytest.approx(1 + 0.02 * (curve.sum() - curve[0] / 2), rel=1e-5)
    assert noise < 0.8


def test_homodyne_with_jumps_against_the_tilted_eigenvalue(method):
    sm = qutip.sigmam()
    H, watched, counted = 0.4 * qutip.sigmax() + 0.2 * qutip.sigmaz(), 0.8 * sm, 0.5 * sm.dag()
    L, J, *_ = dense_parts(H, [watched, counted], counted)
    turned = 0.7**0.5 * np.exp(-0.4j) * watched
    K = (qutip.spre(turned) + qutip.spost(turned.dag())).full()
    circle = 0.1 * np.exp(2j * np.pi * np.arange(24) / 24)

    def theta(s, u):
        return max(la.eigvals(L + s * K + np.expm1(u) * J), key=np.real) + s * s / 2

    taylor = np.fft.fft2([[theta(s, u) for u in circle] for s in circle]).real / 24**2
    solver = FCSSolver(H, [watched, counted], method=method)
    currents = [Current.homodyne(watched, 0.4, 0.7), counted]
    for orders, factorials in (((2, 1), 2), ((1, 1), 1), ((4, 0), 24)):
        expected = factorials * taylor[orders] / 0.1 ** sum(orders)
        assert solver.joint_cumulant(currents, orders) == pytest.approx(expected, rel=1e-7)


def test_two_quadratures_need_a_share_each():
    a = qutip.destroy(12)
    solver = FCSSolver(0.1 * (a + a.dag()), [a])
    halves = [Current.homodyne(a, phase, 0.5) for phase in (0, np.pi / 2, 0)]
    assert solver.covariance(halves)[0] == pytest.approx([1, 0, 1], abs=1e-9)
    for clash in (Current.homodyne(a, np.pi / 2), a):
        with pytest.raises(ModelError, match="add up to at most 1"):
            solver.covariance([Current.homodyne(a), clash])


def test_a_dark_state_has_no_noise(method):
    solver = FCSSolver(d.dag() * d, [d], method=method)
    assert abs(solver.spectrum(d, W)).max() < 1e-25
    assert abs(solver.correlation(d, W)).max() < 1e-25
    for statistic in (solver.g2, solver.waiting_times):
        with pytest.raises(ModelError, match="non-zero mean"):
            statistic(d, [1.0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.waiting_times(Current.homodyne(OUT), [1]), "homodyne"),
        (lambda s: s.g2(Current.homodyne(OUT), [1]), "homodyne"),
        (lambda s: s.cumulants(Current.homodyne(OUT), kind="factorial"), "homodyne"),
        (lambda s: s.g2([(OUT, 1), (IN, -1)], [1]), "non-zero mean"),
        (lambda s: s.waiting_times(OUT, [-1]), "negative time"),
        (lambda s: s.spectrum(OUT, [1j]), "`wlist`"),
        (lambda s: s.spectrum({"a": OUT}, [1]), "single current"),
        (lambda s: s.spectrum(Current.homodyne(d), [1]), "more than the model"),
        (lambda s: s.covariance(OUT), "`currents`"),
        (lambda s: s.covariance([OUT, Current(OUT, efficiency=0.5)]), "one efficiency"),
        (lambda s: s.joint_cumulant([OUT, IN], (1,)), "`orders`"),
        (lambda s: s.joint_cumulant([OUT, IN], (0, 0)), "`orders`"),
    ],
)
def test_meaningless_requests(call, message):
    with pytest.raises(ModelError, match=message):
        call(FCSSolver(d.dag() * d, [OUT, IN]))


def test_a_homodyne_current_in_one_call():
    a = qutip.destroy(15)
    result = cumulants(0.3j * (a.dag() - a), [a], current=Current.homodyne(a, efficiency=0.25))
    assert result.values == pytest.approx([0.6, 1.0])


def test_g2_is_one_after_any_long_delay():
    atom = gallery.resonance_fluorescence()
    assert FCSSolver(atom).g2(atom.current, [1e12, 1e18, 1e30]) == pytest.approx(1, abs=1e-12)
