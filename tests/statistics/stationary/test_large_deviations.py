import hard_models
import mpmath
import numpy as np
import pytest
import qutip
import scipy.linalg as la
import scipy.sparse as sp
from scipy.special import xlogy

from qutip_fcs import AccuracyWarning, Current, FCSSolver, ModelError, gallery

DOT = gallery.quantum_dot()


def dense_theta(H, c_ops, current, slist):
    L = qutip.liouvillian(qutip.Qobj(H), [qutip.Qobj(c) for c in c_ops]).full()
    gains = [(np.kron(qutip.Qobj(c).full().conj(), qutip.Qobj(c).full()), w) for c, w in current]
    return [la.eigvals(L + sum(np.expm1(s * w) * J for J, w in gains)).real.max() for s in slist]


def test_dot(method):
    s = np.array([2.0, -25, -1, 0, 1e-14, -1e-9, 1e-4, 0.5, 20])
    rise = 0.2 * np.expm1(s)
    expected = rise / (0.6 + np.sqrt(0.36 + rise)) / 2
    assert FCSSolver(DOT, method=method).scgf(DOT.current, s) == pytest.approx(
        expected, rel=1e-8, abs=0
    )


def test_rate_function_of_the_dot(method):
    s = np.array([-6, -1, 0.3, 4.0])
    root = np.sqrt(0.16 + 0.2 * np.exp(s))
    j, theta = 0.05 * np.exp(s) / root, (root - 0.6) / 2
    solver = FCSSolver(DOT, method=method)
    assert solver.rate_function(DOT.current, j) == pytest.approx(s * j - theta, rel=1e-7)
    limits = solver.rate_function((DOT.c_ops[0], -2.0), [0.1, 0, -1 / 6])
    assert limits == pytest.approx([np.inf, 0.1, 0])


def test_currents_that_cannot_occur():
    solver, (out, into) = FCSSolver(DOT), DOT.c_ops[:2]
    assert solver.rate_function([(out, 1), (into, -1)], [0, 0.1]).tolist() == [0, np.inf]
    assert solver.rate_function([(out, 1.0), (into, -0.5)], [-0.1]).tolist() == [np.inf]
    with pytest.raises(ModelError, match="`slist`"):
        solver.scgf(out, [1000])


@pytest.mark.parametrize("seed", range(12))
def test_against_dense_eigenvalues(method, seed):
    H, c_ops, current = hard_models.seeded(seed)
    s = [-3, -0.5, -0.01, 0.01, 0.2, 1.5]
    found = FCSSolver(H, c_ops, method=method).scgf(current, s)
    assert found == pytest.approx(dense_theta(H, c_ops, current, s), rel=1e-7, abs=1e-12)


def test_across_a_sharp_transition(method):
    # Two Poisson emitters, between which the system switches at a rate of 1e-7.
    slow, rates = 1e-7, np.array([1.0, 30.0])
    solver = FCSSolver.from_rates(slow * np.array([[-1, 1], [1, -1]]), method=method)
    s = np.array([-0.5, -1e-3, -1e-8, 1e-9, 1e-7, 1e-3, 0.5])
    half = np.expm1(s) * np.diff(rates) / 2
    expected = np.expm1(s) * rates.mean() + half**2 / (slow + np.hypot(slow, half))
    assert solver.scgf(np.diag(rates), s) == pytest.approx(expected, rel=1e-8, abs=0)


def test_a_bistable_cavity():
    problem = gallery.kerr_resonator(22, detuning=4.0, amplitude=2.2, kerr=0.6)
    s = np.array([-0.3, -0.03, -0.003, 0.003, 0.03, 0.3])
    expected = dense_theta(problem.system, problem.c_ops, [(problem.c_ops[0], 1)], s)
    found = FCSSolver(problem, method="ilu").scgf(problem.current, s)
    assert found == pytest.approx(expected, rel=1e-8)


def test_gallavotti_cohen_symmetry(method):
    engine, s = gallery.linear_engine(5), np.array([-0.8, 0.0, 0.4, 1.0])
    affinity = np.log(1.05 / 0.05) - np.log(1.5 / 0.5)
    solver = FCSSolver(engine, method=method)
    mirrored = solver.scgf(engine.current, affinity - s)
    assert solver.scgf(engine.current, s) == pytest.approx(mirrored, rel=1e-8, abs=1e-11)
    forward, backward = solver.rate_function(engine.current, [0.05, -0.05])
    assert forward - backward == pytest.approx(0.05 * affinity, rel=1e-7)


def test_derivatives_are_the_cumulants():
    problem, s = gallery.double_dot(), 0.1 * np.cos(np.linspace(0, np.pi, 11))
    solver = FCSSolver(problem, options={"rtol": 1e-11})
    series = np.polynomial.polynomial.polyfit(s, solver.scgf(problem.current, s), 10)
    assert series[1:4] * [1, 2, 6] == pytest.approx(solver.cumulants(order=3).values, rel=1e-7)


def test_homodyne_of_a_coherent_state_is_gaussian():
    a, s = qutip.destroy(28), np.array([-1.5, 0.2, 1.0])
    solver, current = FCSSolver(0.3j * (a.dag() - a), [a]), Current.homodyne(a)
    assert solver.scgf(current, s) == pytest.approx(1.2 * s + s**2 / 2)
    assert solver.rate_function(current, [-0.8, 2.2]) == pytest.approx([2, 0.5])


def test_a_dark_state(method):
    solver = FCSSolver(qutip.sigmaz(), [qutip.sigmam()], method=method)
    assert solver.scgf(qutip.sigmam(), [-1, 2]) == pytest.approx([0, 0], abs=1e-13)
    assert solver.rate_function(qutip.sigmam(), [0, 1]).tolist() == [0, np.inf]


def test_a_chain_on_which_the_first_back_end_stalls():
    chain, fields = gallery.ising_chain(5), [-2, 0.05, 0.7]
    c = chain.c_ops[0]
    L, J = qutip.liouvillian(chain.system, chain.c_ops).full(), qutip.sprepost(c, c.dag()).full()
    expected = np.linalg.eigvals(L + np.expm1(fields[1]) * J).real.max()
    assert FCSSolver(chain).scgf(c, fields)[1] == pytest.approx(expected, rel=1e-8)


def rate_equation(rates, method="auto"):
    return FCSSolver.from_rates(rates - sp.diags_array(rates.sum(axis=0)), method=method)


def assert_within(found, expected, rtol=1e-8):
    values, errors = found
    assert (abs(values - expected) <= 10 * errors + 4e-15 * np.abs(expected)).all()
    assert (errors <= rtol * np.abs(expected)).all()


def coherent(levels, photons):
    a = qutip.destroy(levels)
    return FCSSolver(0.5j * photons**0.5 * (a.dag() - a), [a]), a


def test_a_coherent_cavity_is_poissonian():
    solver, a = coherent(50, 9)
    assert_within(solver.scgf(a, [-2], return_error=True), 9 * np.expm1([-2]))
    solver, a = coherent(60, 9)
    assert_within(solver.rate_function(a, [0], return_error=True), [9])


def test_a_brighter_cavity_warns_and_the_remedy_works():
    solver, a = coherent(64, 12)
    with pytest.warns(AccuracyWarning, match="rounding of the model's own entries.*Displace"):
        found = solver.rate_function(a, [0], return_error=True)
    assert_within(found, [12], rtol=1e-2)
    b, s = qutip.destroy(6), np.array([-30, -2, 1.0])
    displaced = FCSSolver(None, [b])
    assert_within(displaced.scgf(b + 30**0.5, s, return_error=True), 30 * np.expm1(s))
    assert_within(displaced.rate_function(b + 30**0.5, [0], return_error=True), [30])


@pytest.mark.parametrize("method", ["auto", "ilu"])
def test_a_bounded_count_on_a_long_ladder(method):
    a = qutip.destroy(150)
    c_ops = [6**0.5 * a, 5**0.5 * a.dag()]
    solver, net = FCSSolver(None, c_ops, method=method), Current(c_ops, [1, -1])
    values, errors = solver.scgf(net, [-0.5, 7, 1e300], return_error=True)
    assert (abs(values) <= errors).all()
    assert (errors < 1e-12).all()
    assert solver.rate_function(net, [-1, 0, 1e-9]).tolist() == [np.inf, 0, np.inf]


@pytest.mark.parametrize("sites", [100, 2000])
def test_a_drifting_chain(sites):
    up, s = sp.eye_array(sites, k=-1), np.array([1.0, -1, 3])
    diagonal = -np.array([1, *[1.1] * (sites - 2), 0.1])
    expected = [
        la.eigvalsh_tridiagonal(diagonal, np.full(sites - 1, np.sqrt(0.1 * np.exp(x))))[-1]
        for x in s
    ]
    assert rate_equation(up + 0.1 * up.T).scgf(up, s) == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize(("steps", "method"), [(30, "auto"), (100, "auto"), (30, "ilu")])
def test_a_clock_at_any_field(steps, method):
    tick = sp.eye_array(steps, k=steps - 1)
    solver = rate_equation(sp.eye_array(steps, k=-1) + tick, method)
    s, x = np.array([1, -50, 2000]), np.array([0, 1e-3, 0.9, 2, 100])
    assert_within(solver.scgf(tick, s, return_error=True), np.expm1(s / steps))
    assert_within(solver.rate_function(tick, x / steps, return_error=True), xlogy(x, x) - x + 1)


@pytest.mark.parametrize("as_liouvillian", [False, True])
def test_the_fluctuation_theorem_against_a_strong_bias(as_liouvillian):
    d, rare, j = qutip.destroy(2).full(), np.exp(-15), np.array([1e-3, 0.2, 3])
    c_ops = [d.T, rare * d, d, rare * d.T]
    with qutip.CoreOptions(auto_tidyup=False):
        model = [qutip.liouvillian(None, list(map(qutip.Qobj, c_ops)))]
    solver = FCSSolver(*(model if as_liouvillian else (None, c_ops)))
    net = [(c_ops[2], 1), (c_ops[3], -1)]
    if as_liouvillian:
        # Its entries have rounded away most of the rare rates, which only a warning can say.
        with pytest.warns(AccuracyWarning, match="ready-made Liouvillian"):
            found = solver.rate_function(net, -j, return_error=True)
    else:
        found = solver.rate_function(net, -j, return_error=True)
    expected = solver.rate_function(net, j) + 60 * j
    assert_within(found, expected, rtol=1e-2 if as_liouvillian else 1e-8)


@pytest.mark.parametrize("gap", [35, 70, 80])
def test_a_cold_level(method, gap):
    d, rare, s = qutip.destroy(2).full(), np.exp(-gap), np.array([1, -3, 1e-3, gap])
    solver, rise = FCSSolver(None, [d, np.exp(-gap / 2) * d.T], method=method), np.expm1(s)
    expected = 2 * rare * rise / (1 + rare + np.sqrt((1 + rare) ** 2 + 4 * rare * rise))
    assert_within(solver.scgf(d, s, return_error=True), expected)


def test_a_limit_with_weights_of_both_signs():
    # Each electron adds 1/2, so no count means no electron: the dot stays full, at a cost of 0.1.
    solver, (out, into) = FCSSolver(DOT), DOT.c_ops[:2]
    assert_within(solver.rate_function([(out, 1), (into, -0.5)], [0], return_error=True), [0.1])


def test_an_impossible_current_in_a_basis_that_hides_it():
    _, c_ops = hard_models.rotated(
        np.random.default_rng(0), np.eye(2), [c.full() for c in DOT.c_ops[:2]]
    )
    with pytest.warns(AccuracyWarning, match="hides whether it is infinite"):
        found = FCSSolver(None, c_ops).rate_function(Current(c_ops, [1, -1]), [0.1])
    assert found.tolist() == [np.inf]


def test_fields_too_small_for_an_eigenvalue():
    s = np.array([1e-30, -1e-200])
    assert_within(FCSSolver(DOT).scgf(DOT.current, s, return_error=True), s / 12)


def test_a_dark_superposition():
    e, g, h = (qutip.basis(3, k) for k in range(3))
    drive, c_ops = e * (0.3 * g + 0.7 * h).dag(), [g * e.dag(), 0.9 * h * e.dag()]
    values, errors = FCSSolver(drive + drive.dag(), c_ops).scgf(c_ops, [-3, 0.1], return_error=True)
    assert (abs(values) <= errors).all()
    assert (errors < 1e-14).all()


@pytest.mark.parametrize("seed", range(12))
def test_a_stiff_ring_whose_slopes_cancel(seed):
    """By the Gallavotti-Cohen symmetry, θ of the entropy flow is least at s = -1/2."""
    barriers = np.random.default_rng(seed).integers(0, 50, (3, 3))
    rates, entropy = np.exp(-1.0 * barriers) * (1 - np.eye(3)), barriers.T - barriers
    links = [(i, j) for i in range(3) for j in range(3) if i != j]
    current = [(sp.coo_array(([rates[k]], np.c_[k].T), (3, 3)), entropy[k]) for k in links]
    with mpmath.workdps(80):
        tilted = mpmath.zeros(3)
        for i, j in links:
            tilted[i, j] = rates[i, j] * mpmath.exp(-int(entropy[i, j]) / 2)
            tilted[j, j] -= rates[i, j]
        expected = -float(max(value.real for value in mpmath.eig(tilted)[0]))
    solver = FCSSolver.from_rates(rates - np.diag(rates.sum(axis=0)))
    assert_within(solver.rate_function(current, [0], return_error=True), [expected])


@pytest.mark.parametrize("detuning", [3e-6, 3e-8])
def test_two_eigenvalues_that_differ_only_in_their_coherences(detuning):
    with mpmath.workdps(50):
        drift = mpmath.matrix([[-1j * detuning - mpmath.mpf(0.5), -3j], [-3j, 1j * detuning]])
        expected = float(2 * max(value.real for value in mpmath.eig(drift)[0]))
    solver = FCSSolver(3 * qutip.sigmax() + detuning * qutip.sigmaz(), [qutip.sigmam()])
    assert_within(solver.scgf(qutip.sigmam(), [-50], return_error=True), [expected])


@pytest.mark.parametrize("weights", [(3, -1, -1), (1, -0.999, 0)])
def test_no_net_count_from_a_cycle_costs_its_slowest_rate(weights):
    c_ops = [x * qutip.projection(3, (k + 1) % 3, k) for k, x in enumerate((1, 0.7, 0.5))]
    found = FCSSolver(None, c_ops).rate_function(Current(c_ops, weights), [0], return_error=True)
    assert_within(found, [0.25])


def test_absorbing_states():
    W = np.array([[-1, 2, 0, 0], [1, -2.11, 0, 0], [0, 0.1, 0, 0], [0, 0.01, 0, 0]])
    binding = np.outer(np.eye(4)[1], np.eye(4)[0])
    found = FCSSolver.from_rates(W, rho0=np.eye(4)[0]).scgf(binding, [-1, 1])
    assert found == pytest.approx([0, (np.sqrt(1.11**2 + 8 * np.e) - 3.11) / 2])


@pytest.mark.parametrize("slow", [1e-20, 1e-35])
def test_counts_that_leave_the_state_alone_beside_a_very_slow_switch(slow):
    solver = FCSSolver.from_rates(slow * np.array([[-2, 1], [2, -1]]))
    s, j = slow * np.array([-5, -1, 0.3]), np.array([0.5, 6])
    x, emitted = s / slow, np.diag([1.0, 3.0])
    expected = slow * (2 * x - 1.5 + np.sqrt((x + 0.5) ** 2 + 2))
    assert_within(solver.scgf(emitted, s, return_error=True), expected)
    rates = np.array([1, 3])
    poisson = j * np.log(j / rates) - j + rates
    assert_within(solver.rate_function(emitted, j, return_error=True), poisson)


def test_a_current_a_few_roundings_from_the_mean_does_not_warn(method):
    dot, offsets = gallery.quantum_dot(), np.array([-3e-15, 1e-15, 1e-14]) / 12
    solver = FCSSolver(dot, method=method)
    values, errors = solver.rate_function(dot.current, 1 / 12 + offsets, return_error=True)
    assert (abs(values - offsets**2 / (2 * 13 / 216)) <= 10 * errors).all()
    assert (errors < 1e-27).all()
