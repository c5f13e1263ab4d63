"""Detectors that add a coherent field, and currents whose overall rate cancels."""

import exact
import numpy as np
import pytest
import qutip
from numpy.testing import assert_allclose
from scipy.linalg import expm

import qutip_fcs as fcs

a, s = qutip.destroy(3) & qutip.qeye(2), qutip.qeye(3) & qutip.destroy(2)
H = 0.3 * a.dag() * a + 0.8 * (a.dag() * s + s.dag() * a)
C_OPS = CAVITY, ATOM, PUMP = [0.7 * a, 0.4 * s, 0.5 * s.dag()]
REFUSED_OR_DOUBTED = fcs.ModelError, fcs.ModelWarning
TOO_MUCH = "more than the model contains"


def gain(c):
    """Unlike `sprepost`, this keeps tiny entries."""
    return qutip.Qobj(np.kron(c.full().conj(), c.full()), dims=[c.dims] * 2, superrep="super")


@pytest.fixture(params=["H", "L"])
def model(request):
    def given(h=H, c_ops=C_OPS):
        return (h, c_ops) if request.param == "H" else (qutip.liouvillian(h, c_ops),)

    return given


@pytest.fixture(params=["operator", "superoperator"])
def jump(request):
    return gain if request.param == "superoperator" else lambda c: c


@pytest.mark.parametrize("alpha", [0.3 - 0.2j, 1e4])
@pytest.mark.parametrize("c", [CAVITY, 0.6 * CAVITY + 0.8j * ATOM, 0 * a])
def test_a_coherent_field(model, jump, c, alpha):
    result = fcs.cumulants(*model(), current=jump(c + alpha), order=3)
    assert_allclose(result, exact.lindblad_cumulants(H, C_OPS, [(c + alpha, 1)], 3), rtol=1e-9)


def test_the_reflection_of_a_cavity_is_coherent(method):
    b, drive, detuning = qutip.destroy(14), 0.4, 0.7
    h = detuning * b.dag() * b + 1j * drive * (b - b.dag())
    result = fcs.cumulants(h, [b], current=b + drive, order=3, method=method)
    assert_allclose(result, [drive**2] * 3, rtol=1e-8)


@pytest.mark.parametrize("alpha", [0.5, 1e4])
def test_balanced_detection(model, jump, alpha):
    ports = [(CAVITY + sign * alpha) / 2**0.5 for sign in (1, -1)]
    solver = fcs.FCSSolver(*model())
    covariance = solver.covariance([jump(port) for port in ports])
    for weights in ([1, -1], [1, 1], [1, 0]):
        noise = exact.lindblad_cumulants(H, C_OPS, list(zip(ports, weights, strict=True)), 2)[1]
        assert weights @ covariance @ weights == pytest.approx(noise, rel=1e-8)


def test_a_field_only_offsets_a_homodyne_signal(model):
    solver = fcs.FCSSolver(*model())
    plain, offset = (solver.cumulants(fcs.Current.homodyne(CAVITY + x), 4) for x in (0, 0.3 + 1j))
    assert_allclose(offset - plain, [0.6, 0, 0, 0], atol=1e-10)


@pytest.mark.parametrize("alpha", [0, -0.4, 1e3])
def test_collapse_operators_that_hold_a_constant(jump, alpha):
    c_ops = [CAVITY + 2.0, ATOM, PUMP, 0.3 + 0 * a]
    result = fcs.cumulants(H, c_ops, current=jump(CAVITY + alpha))
    assert_allclose(result, exact.lindblad_cumulants(H, c_ops, [(CAVITY + alpha, 1)], 2), rtol=1e-9)


def test_dependent_collapse_operators_raise_no_doubt():
    c_ops = [*C_OPS, CAVITY, s.dag() * s, s * s.dag()]
    for c in (CAVITY + 0.5, s.dag() * s + 0.5, 0.6 * c_ops[4] + 0.8 * c_ops[5]):
        result = fcs.cumulants(H, c_ops, current=c)
        assert_allclose(result, exact.lindblad_cumulants(H, c_ops, [(c, 1)], 2), rtol=1e-9)


@pytest.mark.parametrize("alpha", [1, 1e4])
@pytest.mark.parametrize(
    "jumps", [[1.01 * CAVITY], [CAVITY, CAVITY], [a.dag()], [0.9 * CAVITY + 0.03 * a.dag() * a]]
)
def test_a_field_hides_no_mistake(model, jump, jumps, alpha):
    with pytest.raises(REFUSED_OR_DOUBTED, match=TOO_MUCH):
        fcs.cumulants(*model(), current=[jump(c + alpha) for c in jumps])


def test_a_constant_in_the_model_hides_no_mistake(jump):
    for wrong in (1.001 * CAVITY, CAVITY + 0.01 * a.dag()):
        with pytest.raises(fcs.ModelError, match=TOO_MUCH):
            fcs.cumulants(H, [CAVITY + 1e4, ATOM], current=jump(wrong + 1e4))


def test_a_fraction_warns_beside_a_field():
    with pytest.warns(fcs.ModelWarning, match=r"fraction \(0.25\)"):
        fcs.cumulants(H, C_OPS, current=0.5 * CAVITY + 3)
    with pytest.warns(fcs.ModelWarning, match=r"fraction \(0.25\)"):
        fcs.FCSSolver(H, C_OPS).covariance([0.5 * CAVITY + 3, ATOM])


def test_a_field_at_finite_times():
    # With no drive the cavity stays empty, and only the field is seen.
    b, times = qutip.destroy(3), np.array([0.0, 1.0, 2.0])
    h = [b.dag() * b, [b.dag() * b, lambda t: np.cos(2 * t)]]
    result = fcs.transient_cumulants(h, qutip.basis(3, 0), times, [b], current=b + 0.5)
    assert_allclose(result.values, np.outer(times, [0.25, 0.25]), atol=1e-7)


def dense_g2(h, c_ops, jumps, delays):
    generator = qutip.liouvillian(h, c_ops).full()
    state = qutip.steadystate(h, c_ops).full().ravel("F")
    total, trace = sum(gain(c).full() for c in jumps), np.eye(h.shape[0]).ravel()
    pairs = [trace @ total @ expm(generator * t) @ total @ state for t in delays]
    return np.real(pairs / (trace @ total @ state) ** 2)


@pytest.mark.parametrize("factor", [1e-60, 1e-4, 1, 3, 1e60])
@pytest.mark.parametrize("jumps", [[a], [CAVITY, ATOM], [a + 0.2]])
def test_g2_needs_no_rate(model, jump, jumps, factor):
    current = [jump(factor * c.to("dense")) for c in jumps]
    found = fcs.FCSSolver(*model()).g2(current, [0, 1.5])
    assert_allclose(found, dense_g2(H, C_OPS, jumps, [0, 1.5]), rtol=1e-7)


def test_g2_of_overlapping_jumps(model):
    c_ops = [CAVITY, CAVITY + ATOM, PUMP]
    found = fcs.FCSSolver(*model(H, c_ops)).g2(a, [0, 1])
    assert_allclose(found, dense_g2(H, c_ops, [a], [0, 1]), rtol=1e-7)


def test_g2_keeps_the_ratios_of_rates():
    expected = dense_g2(H, C_OPS, [a, s], [0, 1])
    assert_allclose(fcs.FCSSolver(qutip.liouvillian(H, C_OPS)).g2([a, s], [0, 1]), expected)
    with pytest.warns(fcs.ModelWarning, match="fraction"):
        assert_allclose(fcs.FCSSolver(H, C_OPS).g2([a, s], [0, 1]), expected)


@pytest.mark.parametrize("factor", [1e-12, 1, 1e12])
@pytest.mark.parametrize("foreign", [a.dag(), a.dag() * a, a + 0.1 * a.dag() * a])
def test_g2_refuses_a_foreign_operator(model, foreign, factor):
    with pytest.raises(fcs.ModelError, match=TOO_MUCH):
        fcs.FCSSolver(*model()).g2(factor * foreign.to("dense"), [0])


@pytest.mark.parametrize("factor", [1e-30, 1, 1e30])
def test_g2_of_a_rate_equation_needs_no_rate(factor):
    ring = np.roll(np.eye(3), 1, axis=0)
    with pytest.raises(fcs.ModelError, match=TOO_MUCH):
        fcs.FCSSolver.from_rates(ring - np.eye(3)).g2(factor * ring.T, [0])
    solver = fcs.FCSSolver.from_rates(np.array([[-0.5, 0.1], [0.5, -0.1]]))
    assert_allclose(solver.g2(np.array([[0, factor], [0, 0]]), [2]), 1 - np.exp(-1.2))
