import hard_models
import numpy as np
import pytest
import qutip
import scipy.linalg as la

from qutip_fcs import Current, FCSSolver, ModelError, gallery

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
