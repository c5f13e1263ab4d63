"""The gallery's models are the ones their docstrings state."""

import inspect
import pickle
import re
from functools import cache

import numpy as np
import pytest
import qutip
import scipy.linalg as la
from numpy.testing import assert_allclose

import qutip_fcs as fcs
from qutip_fcs import gallery

# Sizes small enough for dense linear algebra.
SIZES = {
    "cat_qubit": (5,),
    "dense_engine": (3,),
    "dicke": (2,),
    "double_dot": (),
    "heat_engine": (2, 3),
    "ising_chain": (3,),
    "jaynes_cummings": (3,),
    "kerr_resonator": (5,),
    "laser": (3,),
    "linear_engine": (3,),
    "optomechanics": (2,),
    "quantum_dot": (),
    "resonance_fluorescence": (),
    "two_photon_loss": (5,),
    "xxz_chain": (3,),
}
FREQUENCY = re.compile(
    r"amplitude|detuning|energy|field|g|gamma|josephson|kerr|pump|rabi|(kappa|omega)(_.)?"
)

every_model = pytest.mark.parametrize(
    "name", sorted(set(gallery.__all__) - {"jaynes_cummings_cutoff"})
)


@cache
def parameters(name):
    return inspect.signature(getattr(gallery, name)).parameters


def build(name, **changes):
    sizes = dict(zip(parameters(name), SIZES[name], strict=False))
    return getattr(gallery, name)(**sizes | changes)


def assert_model(problem, H, c_ops):
    for actual, expected in zip([problem.system, *problem.c_ops], [H, *c_ops], strict=True):
        assert actual.dims == expected.dims
        assert_allclose(actual.full(), expected.full(), rtol=1e-13, atol=1e-14)


def weights(problem, name=None):
    """Return the weight that a current gives to each collapse operator."""
    current = fcs.Current(problem.current if name is None else problem.current[name])
    by_jump = dict(zip(map(id, current.jumps), current.weights, strict=True))
    return [by_jump.get(id(c), 0) for c in problem.c_ops]


def modes(first, second):
    return qutip.destroy(first) & qutip.qeye(second), qutip.qeye(first) & qutip.destroy(second)


def on_site(operator, site):
    return qutip.expand_operator(operator, [2, 2, 2], site)


@every_model
def test_steady_state_is_unique(name):
    problem = build(name)
    singular_values = la.svdvals(qutip.liouvillian(problem.system, problem.c_ops).full())
    assert singular_values[-1] < 1e-12
    assert singular_values[-2] > 1e-4


@every_model
@pytest.mark.parametrize("unit", [1e-40, 1e-20, 1e12])
def test_any_units(name, unit):
    rescaled = {
        key: unit * parameter.default
        for key, parameter in parameters(name).items()
        if FREQUENCY.fullmatch(key)
    }
    plain, scaled = build(name), build(name, **rescaled)
    assert_allclose(scaled.system.full() / unit, plain.system.full(), rtol=1e-13, atol=1e-14)
    for c_scaled, c_plain in zip(scaled.c_ops, plain.c_ops, strict=True):
        assert_allclose(c_scaled.full() / unit**0.5, c_plain.full(), rtol=1e-13)


@every_model
def test_independent_of_qutip_settings_and_leaves_them(name, monkeypatch):
    expected = build(name)
    settings = qutip.settings.core
    monkeypatch.setitem(settings.options, "auto_tidyup_atol", 100.0)
    values = dict(settings.options)
    problem = build(name)
    assert qutip.settings.core is settings
    assert settings.options == values
    assert_model(problem, expected.system, expected.c_ops)


@every_model
def test_survives_pickling(name):
    problem = build(name)
    assert_model(pickle.loads(pickle.dumps(problem)), problem.system, problem.c_ops)


@every_model
@pytest.mark.parametrize("value", [float("nan"), float("inf"), 1j, "1", True])
def test_every_parameter_is_checked(name, value):
    for key in parameters(name):
        message = f"`{key}` must be .*, got {re.escape(repr(value))}"
        with pytest.raises(fcs.ModelError, match=message):
            build(name, **{key: value})


@every_model
def test_rates_and_occupations_cannot_be_negative(name):
    keys = [key for key in parameters(name) if key.startswith(("kappa", "gamma", "pump", "n_"))]
    assert keys
    for key in keys:
        with pytest.raises(fcs.ModelError, match=rf"`{key}` must be .*, got -0\.1"):
            build(name, **{key: -0.1})


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("jaynes_cummings", {"cutoff": 0}, "`cutoff` must be an integer of at least 1, got 0"),
        ("laser", {"cutoff": 2.5}, "`cutoff` must be an integer of at least 1, got 2.5"),
        ("linear_engine", {"levels": 1}, "`levels` must be an integer of at least 2, got 1"),
        ("heat_engine", {"photons_c": 4}, "`cutoff_c` must be an integer of at least 4, got 3"),
        ("quantum_dot", {"n_h": 1.2}, "`n_h` must be a number from 0 to 1, got 1.2"),
        ("cat_qubit", {"kappa_1": 0}, "`kappa_1` must be a finite positive number, got 0"),
    ],
)
def test_out_of_range(name, changes, message):
    with pytest.raises(fcs.ModelError, match=re.escape(message)):
        build(name, **changes)


def test_numpy_scalars_are_accepted():
    expected = gallery.dicke(2, spins=3, g=0.5)
    problem = gallery.dicke(np.int64(2), spins=np.int32(3), g=np.float64(0.5))
    assert_model(problem, expected.system, expected.c_ops)


def test_zero_rates_keep_their_place_but_are_not_counted():
    d = qutip.destroy(2)
    dot = gallery.quantum_dot()
    assert_model(dot, d.dag() * d, [0.1**0.5 * d, 0.5**0.5 * d.dag(), 0 * d, 0 * d])
    assert weights(dot) == [1, 0, 0, 0]
    assert weights(gallery.quantum_dot(n_c=0.2)) == [1, 0, -1, 0]


def test_two_photon_loss():
    a = qutip.destroy(5)
    mode = gallery.two_photon_loss(4, omega=3.0, kappa_a=2.0, kappa_b=0.3, n_a=0.25)
    assert_model(mode, 3 * a.dag() * a, [2.5**0.5 * a, 0.5**0.5 * a.dag(), 0.3**0.5 * a * a])
    table = {name: weights(mode, name) for name in mode.current}
    assert table == {"particle": [-1, 1, 0], "heat": [-3, 3, 0], "emission": [1, 0, 2]}


def test_jaynes_cummings():
    a, sm = qutip.destroy(4) & qutip.qeye(2), qutip.qeye(4) & qutip.sigmam()
    H = -0.7 * (a.dag() * a + sm.dag() * sm) + 14 * (a.dag() * sm + a * sm.dag())
    assert_model(gallery.jaynes_cummings(3), H - 0.88 * 7 * (a + a.dag()), [a])


def test_laser():
    a, sm = qutip.destroy(4) & qutip.qeye(2), qutip.qeye(4) & qutip.sigmam()
    laser = gallery.laser(3, pump=9.0, detuning=0.3, g=1.5, kappa=4.0, gamma=0.25)
    H = 0.3 * sm.dag() * sm + 1.5 * (a.dag() * sm + a * sm.dag())
    assert_model(laser, H, [2 * a, 0.5 * sm, 3 * sm.dag()])
    assert weights(laser) == [1, 0, 0]


def test_dicke():
    a = qutip.destroy(3) & qutip.qeye(4)
    jx, _, jz = (qutip.qeye(3) & j for j in qutip.jmat(1.5))
    H = 1.1 * a.dag() * a + 0.6 * jz + 2 * 0.9 / 3**0.5 * jx * (a + a.dag())
    assert_model(gallery.dicke(2, spins=3, g=0.9, omega=1.1, omega_s=0.6, kappa=4.0), H, [2 * a])


def test_kerr_resonator():
    a, n = qutip.destroy(6), qutip.num(6)
    resonator = gallery.kerr_resonator(5, amplitude=0.8, detuning=1.5, kerr=0.6, kappa=4.0)
    assert_model(resonator, -1.5 * n + 0.3 * n * (n - 1) + 0.8 * (a + a.dag()), [2 * a])


def test_kerr_resonator_switches_at_its_defaults():
    assert fcs.cumulants(gallery.kerr_resonator(45)).fano > 100


def test_optomechanics():
    a, b = modes(3, 4)
    cavity = gallery.optomechanics(2, cutoff_m=3, kappa=4.0, gamma=0.5, n_m=2.0, omega_m=1.3)
    H = a.dag() * a * (2 - 0.4 * (b + b.dag())) + 1.3 * b.dag() * b + 0.7 * (a + a.dag())
    assert_model(cavity, H, [2 * a, 1.5**0.5 * b, b.dag()])
    assert weights(cavity) == [1, 0, 0]


def test_cat_qubit_is_a_displaced_two_photon_loss():
    a = qutip.destroy(7)
    cat = gallery.cat_qubit(6, alpha=1.2, kappa_1=0.04, kappa_2=4.0)
    expected = qutip.liouvillian(None, [0.2 * a, 2 * (a * a - 1.2**2)])
    assert_allclose(qutip.liouvillian(cat.system, cat.c_ops).full(), expected.full(), atol=1e-12)
    assert weights(cat) == [1, 0]


def test_ising_chain():
    x, z, sm = (
        [on_site(operator, site) for site in range(3)]
        for operator in (qutip.sigmax(), qutip.sigmaz(), qutip.sigmam())
    )
    chain = gallery.ising_chain(3)
    assert_model(chain, z[0] * z[1] + z[1] * z[2] + 0.8 * sum(x), [0.7 * s for s in sm])
    assert weights(chain) == [1, 1, 1]


def test_xxz_chain():
    def bonds(pauli):
        return sum(on_site(pauli, site) * on_site(pauli, site + 1) for site in range(2))

    H = 0.7 * (bonds(qutip.sigmax()) + bonds(qutip.sigmay()) + 1.5 * bonds(qutip.sigmaz()))
    left, right = on_site(qutip.sigmam(), 0), on_site(qutip.sigmam(), 2)
    c_ops = [1.4**0.5 * right, 1.8**0.5 * left.dag(), 0.6**0.5 * right.dag(), 0.2**0.5 * left]
    chain = gallery.xxz_chain(3, g=0.7, anisotropy=1.5, gamma=2.0, n_l=0.9, n_r=0.3)
    assert_model(chain, H, c_ops)
    assert weights(chain) == [1, 0, -1, 0]


@pytest.mark.parametrize(("k", "l"), [(1, 1), (1, 2), (2, 3)])
def test_heat_engine_is_the_resonant_part_of_the_josephson_term(k, l):
    # The elements of exp(2iΦ) that take k hot photons and give l cold ones, with no Laguerre
    # polynomial in sight. The exponential needs room above the states that are kept.
    def exponential(fluctuation, levels):
        return qutip.displace(60, 2j * fluctuation).full()[:levels, :levels]

    g, lambda_h, lambda_c = 3.0, 0.47, 0.7
    hot = np.diag(np.diag(exponential(lambda_h, 4), k), k)
    cold = np.diag(np.diag(exponential(lambda_c, 6), -l), -l)
    hop = -g / (2 * lambda_h) ** k / (2 * lambda_c) ** l * np.kron(hot, cold)
    engine = gallery.heat_engine(3, 5, photons_h=k, photons_c=l, g=g)
    assert_allclose(engine.system.full(), hop + hop.conj().T, atol=1e-12)


def test_heat_engine_has_a_linear_limit():
    baths = {"g": 0.4, "kappa_h": 1.5, "kappa_c": 0.5, "n_h": 0.7, "n_c": 0.2}
    engine = gallery.heat_engine(3, 3, photons_c=1, lambda_h=0, lambda_c=0, **baths)
    linear = gallery.linear_engine(4, **baths)
    assert_model(engine, linear.system, linear.c_ops)


def test_dense_engine():
    a_h, a_c = modes(4, 4)
    phase = 0.2 * (a_h + a_h.dag()) + 0.25 * (a_c + a_c.dag())
    H = 5 * a_h.dag() * a_h + a_c.dag() * a_c - 1.75 * (2 * phase).cosm()
    c_ops = [1.5**0.5 * a_h, 1.05**0.5 * a_c, 0.5**0.5 * a_h.dag(), 0.05**0.5 * a_c.dag()]
    engine = gallery.dense_engine(4)
    assert_model(engine, H, c_ops)
    assert weights(engine) == [-1, 0, 1, 0]
    # Parity forbids half of the elements, and they must be exactly zero.
    assert np.count_nonzero(engine.system.full()) == 16**2 // 2


# Single figures from the data of QuantumFCS.jl (Daniel and Janovitch),
# github.com/aarondanielphysics/QuantumFCS-Notebooks.


def test_linear_engine_has_the_published_noise():
    assert fcs.cumulants(gallery.linear_engine(4)).noise == pytest.approx(0.0921671985, rel=1e-5)


def test_heat_engine_has_the_published_cold_current():
    engine = gallery.heat_engine(7, 7, g=1.0, lambda_c=0.89, n_h=0.5, n_c=0.01)
    assert fcs.cumulants(engine)["cold"].mean == pytest.approx(-5.23788992, rel=1e-5)
