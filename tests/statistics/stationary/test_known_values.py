"""Every back end against closed forms, identities, published figures and QuTiP."""

from functools import cache
from math import factorial

import exact
import mpmath
import numpy as np
import pytest
import qutip
import scipy.sparse as sp
from numpy.testing import assert_allclose

import qutip_fcs as fcs
from qutip_fcs import gallery

RTOL = 1e-8  # the default accuracy of the cumulants

# The quantum-dot example of the QuantumFCS.jl paper (Daniel and Janovitch).
DOT = {
    "ordinary": [0.08333333333333334, 0.0601851851851852, 0.03317901234567902],
    "factorial": [0.08333333333333334, -0.02314814814814814, 0.019290123456790098],
}

STORAGE = {
    "qobj": lambda q: q,
    "numpy": lambda q: q.full(),
    "scipy": lambda q: sp.csr_array(q.full()),
}
FORMS = [(system, storage) for system in ("hamiltonian", "liouvillian") for storage in STORAGE]


def pytest_generate_tests(metafunc):
    # "no-jump" needs H and c_ops, so the two axes are not a plain product.
    if "solve" in metafunc.fixturenames:
        cases = [
            (method, system, storage)
            for method in ("direct", "ilu", "amg", "no-jump", "auto")
            for system, storage in FORMS
            if (method, system) != ("no-jump", "liouvillian")
        ]
        metafunc.parametrize("solve", cases, indirect=True, ids="-".join)


@pytest.fixture
def solve(request):
    """Return the cumulants of a problem, by one back end from one form of input."""
    method, system, storage = request.param
    convert = STORAGE[storage]

    def run(problem, **arguments):
        current = [(convert(jump), weight) for jump, weight in pairs(problem.current)]
        if system == "liouvillian":
            model = [convert(qutip.liouvillian(problem.system, problem.c_ops))]
        else:
            model = [convert(problem.system), [convert(c) for c in problem.c_ops]]
        return np.asarray(fcs.cumulants(*model, current=current, method=method, **arguments))

    return run


def pairs(current):
    current = fcs.Current(current)
    return list(zip(current.jumps, current.weights, strict=True))


@cache
def dot_closed_form(order, kind, kappa_h=0.5, kappa_c=0.1, n_h=1.0, n_c=0.0):
    """Differentiate the larger eigenvalue of the dot's tilted 2 x 2 rate matrix."""
    with mpmath.workdps(40):
        kappa_h, kappa_c, n_h, n_c = map(mpmath.mpf, (kappa_h, kappa_c, n_h, n_c))

        def eigenvalue(x):
            z = mpmath.exp(x) if kind == "ordinary" else 1 + x
            fill, drain = kappa_h * n_h + kappa_c * n_c, kappa_h * (1 - n_h) + kappa_c * (1 - n_c)
            cycle = (kappa_h * n_h + kappa_c * n_c / z) * (
                kappa_h * (1 - n_h) + kappa_c * (1 - n_c) * z
            )
            return (mpmath.sqrt((fill - drain) ** 2 + 4 * cycle) - fill - drain) / 2

        series = mpmath.taylor(eigenvalue, 0, order)
        return [float(series[n] * factorial(n)) for n in range(1, order + 1)]


@pytest.mark.parametrize("kind", DOT)
class TestOracle:
    """The oracle that other tests rely on, against the dot's closed form."""

    def test_lindblad(self, kind):
        d = qutip.destroy(2)
        c_ops = [0.25 * d, 0.75 * d.dag()]  # exact in binary, and so are their squares
        values = exact.lindblad_cumulants(d.dag() * d, c_ops, [(c_ops[0], 1)], 25, kind)
        assert_allclose(values, dot_closed_form(25, kind, 0.75**2, 0.25**2), rtol=1e-15)

    def test_lindblad_in_a_complex_basis(self, kind):
        rotation = (0.7j * qutip.sigmax() + 0.4j * qutip.sigmay()).expm()
        d = rotation * qutip.destroy(2) * rotation.dag()
        c_ops = [0.1**0.5 * d, 0.5**0.5 * d.dag()]
        values = exact.lindblad_cumulants(d.dag() * d, c_ops, [(c_ops[0], 1)], 3, kind)
        assert_allclose(values, DOT[kind], rtol=1e-13)

    def test_rates_in_both_directions(self, kind):
        leave, enter = np.array([[0, 0.1875], [0, 0]]), np.array([[0, 0], [0.0625, 0]])
        W = leave + enter + np.array([[0, 0.125], [0.375, 0]])
        values = exact.rate_cumulants(W, [(leave, 1), (enter, -1)], 25, kind)
        assert_allclose(values, dot_closed_form(25, kind, 0.5, 0.25, 0.75, 0.25), rtol=1e-15)

    def test_refuses_several_steady_states(self, kind):
        z = qutip.sigmaz()
        with pytest.raises(ArithmeticError, match="unique"):
            exact.lindblad_cumulants(z, [z], [(z, 1)], 2, kind)


@pytest.mark.parametrize("kind", DOT)
def test_dot_has_the_papers_values(solve, kind):
    assert_allclose(solve(gallery.quantum_dot(), order=3, kind=kind), DOT[kind], rtol=RTOL)


@pytest.mark.parametrize("kind", DOT)
def test_dot_at_finite_bias(solve, kind):
    leads = {"kappa_h": 0.7, "kappa_c": 0.3, "n_h": 0.8, "n_c": 0.15}
    values = solve(gallery.quantum_dot(**leads), order=6, kind=kind)
    assert_allclose(values, dot_closed_form(6, kind, **leads), rtol=RTOL)


@pytest.mark.parametrize(("rabi", "detuning", "gamma"), [(1.0, 0.0, 1.0), (2.5, -1.3, 0.6)])
def test_resonance_fluorescence(solve, rabi, detuning, gamma):
    saturation = gamma**2 + 2 * rabi**2 + 4 * detuning**2
    mean = gamma * rabi**2 / saturation
    mandel_q = -2 * rabi**2 * (3 * gamma**2 - 4 * detuning**2) / saturation**2
    values = solve(gallery.resonance_fluorescence(rabi=rabi, detuning=detuning, gamma=gamma))
    assert_allclose(values, [mean, mean * (1 + mandel_q)], rtol=RTOL)


@pytest.mark.parametrize(("g", "eps", "left", "right"), [(1, 0, 1, 0.5), (0.3, 1.7, 2.0, 0.4)])
def test_double_dot(solve, g, eps, left, right):
    denominator = left * (right**2 + 4 * eps**2) + 4 * g**2 * (right + 2 * left)
    mean = 4 * g**2 * left * right / denominator
    bracket = 4 * eps**2 * (right - left) + right * (3 * left * right + right**2 + 8 * g**2)
    fano = 1 - 8 * left * g**2 * bracket / denominator**2
    values = solve(gallery.double_dot(g=g, detuning=eps, kappa_l=left, kappa_r=right))
    assert_allclose(values, [mean, mean * fano], rtol=RTOL)


def test_linear_engine_closed_form(method):
    # The closed form is for untruncated modes. These baths are cold enough for 9 levels.
    g, kappa, n_h, n_c = 0.35, 1.2, 0.06, 0.01
    conductance = 2 * g**2 * kappa / (4 * g**2 + kappa**2)
    shot = conductance * (1 - 2 * g**2 * (4 * g**2 + 5 * kappa**2) / (4 * g**2 + kappa**2) ** 2)
    noise = conductance * (n_h * (n_h + 1) + n_c * (n_c + 1)) - shot * (n_h - n_c) ** 2
    engine = gallery.linear_engine(9, g=g, kappa_h=kappa, kappa_c=kappa, n_h=n_h, n_c=n_c)
    values = fcs.cumulants(engine, method=method)
    assert_allclose(np.asarray(values), [-conductance * (n_h - n_c), noise], rtol=RTOL)


def test_mean_emission_is_kappa_times_photon_number(solve):
    cutoff, kappa = 5, 1.7
    cavity = gallery.jaynes_cummings(cutoff, drive=0.9, detuning=0.4, g=2.0, kappa=kappa)
    rhoss = qutip.steadystate(cavity.system, cavity.c_ops)
    photons = qutip.expect(qutip.num(cutoff + 1) & qutip.qeye(2), rhoss)
    assert_allclose(solve(cavity, order=1), [kappa * photons], rtol=RTOL)


@pytest.mark.parametrize(("k", "l"), [(1, 2), (2, 3)])
def test_engine_is_tightly_coupled(method, k, l):
    # Each Cooper pair takes k hot photons and gives l cold ones, so at long times the two counts
    # are proportional, in every cumulant.
    omega_h, omega_c = 7.0, 2.0
    engine = gallery.heat_engine(
        4, 6, photons_h=k, photons_c=l, omega_h=omega_h, omega_c=omega_c, n_h=0.8, n_c=0.1
    )
    results = fcs.cumulants(engine, order=3, method=method)
    orders = np.arange(1, 4)
    from_hot = np.asarray(results["hot"]) / (k * omega_h) ** orders
    from_cold = np.asarray(results["cold"]) / (-l * omega_c) ** orders
    assert from_hot[0] > 0
    assert_allclose(from_hot, from_cold, rtol=2 * RTOL)


@pytest.fixture(scope="module", params=["emission", "net-current"])
def solved_by_qutip(request):
    if request.param == "emission":
        problem = gallery.jaynes_cummings(2, drive=0.7, g=1.5)
    else:
        problem = gallery.dense_engine(2)
    # QuTiP takes I = Σ ν J for the first and third derivative and J = Σ J for the second, which
    # holds for weights of ±1. Its noise has no factor 2 and its "skewness" is c3 itself.
    # Without `rhoss` it would add the dissipators to L a second time.
    L = qutip.liouvillian(problem.system, problem.c_ops)
    gains = [(qutip.sprepost(c, c.dag()), weight) for c, weight in pairs(problem.current)]
    values = qutip.countstat_current_noise(
        L,
        [],
        rhoss=qutip.steadystate(L),
        J_ops=[sum(gain for gain, _ in gains)],
        I_ops=[sum(weight * gain for gain, weight in gains)],
    )
    return problem, [value.item() for value in values]


def test_three_orders_match_qutip(solve, solved_by_qutip):
    problem, expected = solved_by_qutip
    assert_allclose(solve(problem, order=3), expected, rtol=RTOL)


@pytest.mark.parametrize("kind", DOT)
def test_real_weights_to_sixth_order(solve, kind):
    laser = gallery.laser(2, pump=1.5, detuning=0.3, g=0.8)
    current = list(zip(laser.c_ops, [1.0, 0.37, -2.2], strict=True))
    expected = exact.lindblad_cumulants(laser.system, laser.c_ops, current, 6, kind)
    values = solve(fcs.Problem(laser.system, laser.c_ops, current=current), order=6, kind=kind)
    assert_allclose(values, expected, rtol=RTOL)
