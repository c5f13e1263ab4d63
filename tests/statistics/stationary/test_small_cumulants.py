"""Cumulants far below the state's largest entries, cumulants that vanish, and very slow modes."""

import math

import exact
import hard_models
import numpy as np
import pytest
import qutip
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import qutip_fcs as fcs

a, d = qutip.destroy(6), qutip.destroy(2)
TINY = math.exp(-80)


@pytest.fixture(params=["H", "L"])
def model(request):
    def given(h, c_ops):
        with qutip.CoreOptions(auto_tidyup=False):
            return (h, c_ops) if request.param == "H" else (qutip.liouvillian(h, c_ops),)

    return given


def check(values, errors, true):
    assert (abs(values - true) <= 10 * errors + 2e-16 * abs(true)).all()
    assert (errors <= 1e-8 * abs(true)).all()


@pytest.mark.parametrize("drive", [1e-6, 1e-12])
def test_factorial_cumulants_at_weak_drive(method, model, drive):
    h = 2 * a.dag() ** 2 * a**2 + drive * (a + a.dag())
    result = fcs.cumulants(*model(h, [a]), current=a, order=4, kind="factorial", method=method)
    check(result.values, result.error, exact.lindblad_cumulants(h, [a], [(a, 1)], 4, "factorial"))


@pytest.mark.parametrize("out", [d, d.dag()])
def test_factorial_cumulants_of_a_cold_dot(method, model, out):
    # theta = (sqrt(1 + 4 TINY z) - 1) / 2, to first order in TINY at fixed TINY z.
    system = model(0 * d, [out, TINY**0.5 * out.dag()])
    result = fcs.cumulants(*system, current=out, order=4, kind="factorial", method=method)
    check(result.values, result.error + 1e-15 * abs(result), [1, -2, 12, -120] * TINY ** np.r_[1:5])


def test_joint_cumulants_at_weak_drive(method):
    h, ports = 2 * a.dag() ** 2 * a**2 + 1e-7 * (a + a.dag()), [0.5 * a, 0.25 * a, a]
    f = exact.lindblad_cumulants(h, ports, [(a, 1)], 3, "factorial")
    solver = fcs.FCSSolver(h, ports, method=method)
    # Behind beam splitters, detectors that click once each see the factorial cumulants.
    check(*np.array(solver.joint_cumulant(ports, (1, 1, 1), return_error=True)), f[2] / 64)
    values, errors = solver.covariance(ports[:2], return_error=True)
    check(values[0, 1], errors[0, 1], f[1] / 64)


@pytest.mark.parametrize(("photons", "levels"), [(1e-12, 5), (0.01, 11)])
def test_coherent_light_has_no_factorial_cumulants(method, model, photons, levels):
    b = qutip.destroy(levels)
    system = model(0.5j * photons**0.5 * (b.dag() - b), [b])
    result = fcs.cumulants(*system, current=b, order=3, kind="factorial", method=method)
    assert result.mean == pytest.approx(photons, rel=1e-8)
    assert (abs(result[1:]) <= result.error[1:]).all()
    assert (result.error[1:] < 1e-12 * photons ** np.r_[2, 3]).all()


def test_a_dark_state_is_darker_than_any_rate(method, model):
    result = fcs.cumulants(*model(a.dag() * a, [a]), current=a, order=3, method=method)
    assert (abs(result.values) + result.error < 1e-250).all()


def test_homodyne_of_the_vacuum_in_the_lab_frame(method, model):
    b, s = qutip.destroy(4) & qutip.qeye(2), qutip.qeye(4) & d
    h = 1e7 * (b.dag() * b + s.dag() * s) + b.dag() * s + s.dag() * b
    current = fcs.Current.homodyne(b, phase=0.4)
    result = fcs.cumulants(*model(h, [b, 0.3 * s]), current=current, order=4, method=method)
    assert (abs(result - [0, 1, 0, 0]) <= result.error).all()
    assert (result.error < 1e-12).all()


def cat(photons, levels):
    b = qutip.destroy(levels)
    return 0 * b, [b * b - photons, 0.1 * b]


def test_a_cat_that_flips_once_in_1e11():
    # Telegraph noise between the signals ±m, at a rate r each way: c2 = m²/r, c4 = -3 m⁴/r³.
    h, c_ops = cat(8, 40)
    solver = fcs.FCSSolver(h, c_ops)
    c1, c2, c3, c4 = solver.cumulants(fcs.Current.homodyne(c_ops[1]), order=4)
    signal = 4 * qutip.expect(c_ops[1] ** 2, solver.rhoss).real
    assert abs(c1) < 1e-8
    assert abs(c3) < 1e-8 * c2**2
    assert c2 > 1e10
    assert c4 == pytest.approx(-3 * c2**3 / signal, rel=1e-3)


def blocks_joined_at(rate):
    rng = np.random.default_rng(0)
    h, c = (
        block_diag(draw(rng, 2), draw(rng, 3))
        for draw in (hard_models.hermitian, hard_models.complex_matrix)
    )
    links = [hard_models.transition(5, *link, rate) for link in ((0, 4), (2, 1))]
    return hard_models.rotated(rng, h, [c, *links])


@pytest.mark.parametrize("rate", [1e-14, 1e-17])
def test_a_mode_too_slow_for_double_precision(rate):
    h, c_ops = blocks_joined_at(rate)
    result = fcs.cumulants(h, c_ops, current=c_ops[0], order=3)
    check(result.values, result.error, exact.lindblad_cumulants(h, c_ops, [(c_ops[0], 1)], 3))


def test_a_mode_too_slow_to_resolve_is_named(model):
    h, c_ops = blocks_joined_at(1e-25)
    system = model(qutip.Qobj(h), [*map(qutip.Qobj, c_ops)])
    with pytest.raises(fcs.SteadyStateError, match=r"a rate below.*too slow to resolve.*rho0"):
        fcs.steadystate(*system)
    assert_allclose(fcs.steadystate(*system, rho0=np.eye(5)).tr(), 1)
