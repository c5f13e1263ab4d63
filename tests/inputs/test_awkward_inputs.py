"""Every kind of valid input gives the right numbers, by every back end."""

import exact
import hard_models
import numpy as np
import pytest
import qutip
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from qutip import piqs
from qutip.core.blochredfield import brterm

import qutip_fcs as fcs

DOT = np.array([1 / 12, 13 / 216, 0.033179012345679])
d = qutip.destroy(2)
H, C_OPS = d.dag() * d, [0.1**0.5 * d, 0.5**0.5 * d.dag()]
W, OUT = np.array([[-0.5, 0.1], [0.5, -0.1]]), np.array([[0, 0.1], [0, 0]])


def gain(c):
    return qutip.sprepost(c, c.dag())


def check(expected, *args, rtol=1e-8, **kwargs):
    assert_allclose(fcs.cumulants(*args, order=len(expected), **kwargs), expected, rtol=rtol)


def random_model(seed=0, size=4):
    rng = np.random.default_rng(seed)
    c_ops = [qutip.Qobj(0.4 * hard_models.complex_matrix(rng, size)) for _ in range(3)]
    return qutip.Qobj(hard_models.hermitian(rng, size)), c_ops


@pytest.fixture(params=["H", "L"])
def system(request):
    """Pass a model as H with c_ops, or as its Liouvillian."""
    if request.param == "H":
        return lambda h, c_ops: (h, c_ops)
    return lambda h, c_ops: (qutip.liouvillian(h, c_ops),)


@pytest.mark.parametrize(
    ("kind", "tenth", "last"),
    [
        ("ordinary", 0.23481859095854, 6886462271.2618),
        ("factorial", -28.275108066219, 4.4263113325414e15),
    ],
)
def test_high_order(method, kind, tenth, last):
    result = fcs.cumulants(H, C_OPS, current=C_OPS[0], order=25, kind=kind, method=method)
    assert_allclose([result[9], result[24]], [tenth, last], rtol=1e-8)


def test_exactly_singular_liouvillian(method, system):
    check(DOT, *system(H, C_OPS), current=C_OPS[0], method=method)


@pytest.mark.parametrize(("unit", "layer"), [(1e-40, "dia"), (1e-20, "csr"), (1e12, "dense")])
def test_any_units(method, system, unit, layer):
    h, c_ops = random_model()
    expected = unit * exact.lindblad_cumulants(h, c_ops, [(c_ops[0], 1)], 3)
    with qutip.CoreOptions(auto_tidyup=False):
        c_ops = [c.to(layer) * unit**0.5 for c in c_ops]
        model, jump = system(h.to(layer) * unit, c_ops), gain(c_ops[0])
    inputs = [model[0], jump, *c_ops]
    before, settings = [x.full() for x in inputs], dict(qutip.settings.core.options)
    for current in (c_ops[0], jump):
        check(expected, *model, current=current, method=method)
    assert qutip.settings.core.options == settings
    for given, copy in zip(inputs, before, strict=True):
        assert_array_equal(given.full(), copy)


@pytest.mark.parametrize("unit", [1e-20, 1e12])
def test_any_units_in_a_large_sparse_model(method, unit):
    # Counting the emission of a thermal mode: c1 = (1 + n) n, with n = 0.5.
    a = sp.diags(np.sqrt(np.arange(1.0, 120)), offsets=1, format="csr")
    with qutip.CoreOptions(auto_tidyup=False):
        h = qutip.Qobj(unit * a.T @ a)
        c_ops = [qutip.Qobj((1.5 * unit) ** 0.5 * a), qutip.Qobj((0.5 * unit) ** 0.5 * a.T)]
    check([0.75 * unit, 1.875 * unit], h, c_ops, current=c_ops[0], method=method)


@pytest.mark.parametrize("unit", [1e-20, 1, 1e12])
@pytest.mark.parametrize("form", [np.array, sp.csr_array, sp.coo_matrix, qutip.Qobj])
def test_rate_matrix(method, unit, form):
    solver = fcs.FCSSolver.from_rates(form(unit * W), method=method)
    assert_allclose(solver.cumulants(form(unit * OUT), order=3), unit * DOT, rtol=1e-8)
    assert_allclose(solver.rhoss, [1 / 6, 5 / 6], rtol=1e-8)


def test_rate_network_with_weights(method):
    rates = np.random.default_rng(1).uniform(0, 1, (7, 7)) ** 4 * (1 - np.eye(7))
    generator = rates - np.diag(rates.sum(axis=0))
    current = [(np.triu(rates), 1.0), (0.3 * np.tril(rates), -0.7)]
    result = fcs.FCSSolver.from_rates(generator, method=method).cumulants(current, order=4)
    assert_allclose(result, exact.rate_cumulants(generator, current, 4), rtol=1e-8)


def test_rates_far_apart(method):
    g, e, s = (qutip.basis(3, k) for k in range(3))
    c_ops = [g * e.dag(), 1e-5 * s * e.dag(), 1e-5 * g * s.dag()]
    expected = [0.2499999999875, 3.1250000010937e8, -1.1718749995898e18]
    check(expected, (g * e.dag() + e * g.dag()) / 2, c_ops, current=c_ops[0], method=method)


def test_tiny_current(method):
    a, sm = qutip.destroy(4) & qutip.qeye(2), qutip.qeye(4) & d
    h = 50 * (a.dag() * sm + sm.dag() * a) + 1e-3 * (a + a.dag())
    c_ops = [a, 1e-3 * sm]
    expected = exact.lindblad_cumulants(h, c_ops, [(a, 1)], 3)
    assert expected[0] < 1e-14
    check(expected, h, c_ops, current=a, method=method)


def test_dark_state(method, system):
    result = fcs.cumulants(*system(H, [d]), current=d, order=4, method=method)
    assert_allclose(result, 0, atol=1e-25)
    assert np.isnan(result.fano)


def test_piqs(method):
    ensemble = piqs.Dicke(
        4, hamiltonian=0.7 * piqs.jspin(4, "x"), emission=0.2, pumping=0.5, collective_emission=1
    )
    expected = [1.0573456, 1.3409650, 1.5496384]
    for current in (piqs.jspin(4, "-"), gain(piqs.jspin(4, "-"))):
        check(expected, ensemble.liouvillian(), current=current, method=method, rtol=1e-6)


def test_piqs_with_collective_decay_only():
    ensemble = piqs.Dicke(4, hamiltonian=0.7 * piqs.jspin(4, "x"), collective_emission=1)
    lower = qutip.jmat(2, "-")
    expected = exact.lindblad_cumulants(0.7 * qutip.jmat(2, "x"), [lower], [(lower, 1)], 3)
    L, current = ensemble.liouvillian(), piqs.jspin(4, "-")
    check(expected, L, current=current, rho0=piqs.ground(4), rtol=1e-6)
    with pytest.raises(fcs.ModelError, match="more than the model contains: 4 times"):
        fcs.cumulants(L, current=2 * current, rho0=piqs.ground(4))


def test_restricted_space(method, system):
    a, b = qutip.enr_destroy([3, 3], 2)
    h, c_ops = a.dag() * b + b.dag() * a + 0.3 * (a + a.dag()), [b, 0.4 * a.dag()]
    expected = exact.lindblad_cumulants(h, c_ops, [(b, 1)], 3)
    solver = fcs.FCSSolver(*system(h, c_ops), method=method)
    assert solver.rhoss._dims == h._dims
    assert_allclose(qutip.expect(b.dag() * b, solver.rhoss), expected[0], rtol=1e-8)
    assert solver.drazin(a)._dims == h._dims
    jump = qutip.spre(b) * qutip.spost(b.dag())  # QuTiP 5.2 has no `sprepost` on this space
    check(expected, *system(h, c_ops), current=jump, rhoss=solver.rhoss, method=method)
    vacuum = qutip.enr_fock([3, 3], 2, [0, 0])
    check(expected, *system(h, c_ops), current=b, rho0=vacuum, method=method)


LAYERS = [
    lambda x: x.to("csr"),
    lambda x: x.to("dia"),
    lambda x: x.to("dense"),
    lambda x: np.asfortranarray(x.full()),
    lambda x: sp.csc_matrix(x.full()),
    lambda x: sp.lil_array(x.full()),
]


@pytest.mark.parametrize("first", range(len(LAYERS)))
def test_mixed_data_layers(method, first):
    h, c_ops = random_model()
    expected = exact.lindblad_cumulants(h, c_ops, [(c_ops[0], 1)], 3)
    layers = LAYERS[first:] + LAYERS[:first]
    mixed = [layer(c) for layer, c in zip(layers[1:], c_ops, strict=False)]
    check(expected, layers[0](h), mixed, current=layers[4](c_ops[0]), method=method)
    L = layers[0](qutip.liouvillian(h, c_ops))
    check(expected, L, current=layers[1](gain(c_ops[0])), method=method)


def test_a_dense_operator_keeps_the_sector_small(method):
    a = qutip.destroy(300, dtype="dense")
    c_ops = [1.5**0.5 * a, 0.5**0.5 * a.dag().to("csr")]
    result = fcs.cumulants(a.dag() * a, c_ops, current=c_ops[0], method=method)
    assert_allclose(result, [0.75, 1.875], rtol=1e-8)
    assert result.stats["sector"] == 300


@pytest.mark.parametrize("fock_basis", [True, False])
@pytest.mark.parametrize("cutoff", [0.1, -1])
def test_bloch_redfield(method, fock_basis, cutoff):
    # The bath flips the eigenstates of a tilted qubit, down at 0.1 and up at 0.5, like the dot.
    U = qutip.rand_unitary(2, seed=3)
    h, lower = U * H * U.dag(), U * d * U.dag()
    bath = lower + lower.dag(), lambda w: 0.1 if w > 0 else 0.5
    if fock_basis:
        R = qutip.bloch_redfield_tensor(h, [bath], sec_cutoff=cutoff, fock_basis=True)
    else:
        # In QuTiP 5.3.1, `bloch_redfield_tensor` turns H the wrong way for the eigenbasis.
        R, basis = brterm(h, *bath, sec_cutoff=cutoff)
        R += qutip.liouvillian(basis.dag() * h * basis)
        lower = basis.dag() * lower * basis
    check(DOT, R, current=0.1 * gain(lower), method=method)


def test_non_secular_redfield_gain_is_accepted():
    a, energies = qutip.destroy(8), np.arange(8) + 0.1 * np.arange(8) ** 2
    h, bath = qutip.qdiags(energies), (a + a.dag(), lambda w: 0.1 * w * (w > 0) + 0.02)
    filtered = qutip.Qobj(a.full() * bath[1](energies - energies[:, None]))
    jump = (qutip.sprepost(filtered, a.dag()) + qutip.sprepost(a, filtered.dag())) / 2
    R = qutip.bloch_redfield_tensor(h, [bath], sec_cutoff=-1, fock_basis=True)
    check([jump(qutip.steadystate(R)).tr().real], R, current=jump)


@pytest.mark.parametrize(
    "constant",
    [qutip.QobjEvo, lambda x: [x], lambda x: [0.25 * x, [x, 0.75]], lambda x: [[0.5 * x, 2]]],
)
def test_constants_in_time_dependent_formats(method, constant):
    h, c_ops = random_model()
    expected = exact.lindblad_cumulants(h, c_ops, [(c_ops[0], 1)], 3)
    given = [constant(c) for c in c_ops]
    check(expected, constant(h), given, current=qutip.QobjEvo(c_ops[0]), method=method)
    check(expected, constant(qutip.liouvillian(h, c_ops)), current=c_ops[0], method=method)


def test_superoperator_jumps(method, system):
    h, (a, b, c) = random_model()
    model = system(h, [a, b, c])
    both = exact.lindblad_cumulants(h, [a, b, c], [(a, 1), (b, 1)], 3)
    check(both, *model, current=gain(a) + gain(b), method=method)
    net = exact.lindblad_cumulants(h, [a, b, c], [(a, 1), (b, -2)], 3)
    check(net, *model, current=[(gain(a), 1), (b, -2)], method=method)


@pytest.mark.parametrize("count", [1, 3])
def test_superoperators_among_c_ops(method, count):
    h, c_ops = random_model()
    expected = exact.lindblad_cumulants(h, c_ops, [(c_ops[0], 1)], 3)
    given = [*map(qutip.lindblad_dissipator, c_ops[:count]), *c_ops[count:]]
    check(expected, h, given, current=c_ops[0], method=method)


@pytest.mark.parametrize("count", [1, 3])
def test_no_hamiltonian(count):
    given = [*map(qutip.lindblad_dissipator, C_OPS[:count]), *C_OPS[count:]]
    check(DOT, None, given, current=C_OPS[0])
    check(DOT, None, C_OPS, current=C_OPS[0])


def test_jumps_behind_a_beam_splitter(method, system):
    # The mixed jumps create coherences that the model itself never has.
    a, b = d & qutip.qeye(2), 0.7 * qutip.qeye(2) & d
    h, c_ops = a.dag() * a, [a, b, 0.6 * a.dag(), b.dag()]
    ports = (a + 1j * b) / 2**0.5, (a - 1j * b) / 2**0.5
    solver = fcs.FCSSolver(*system(h, c_ops), method=method)
    for current in ([(ports[0], 1)], [(ports[0], 1), (ports[1], -0.5)], [(a, 1)]):
        expected = exact.lindblad_cumulants(h, c_ops, current, 3)
        assert_allclose(solver.cumulants(current, order=3), expected, rtol=1e-8)


@pytest.mark.parametrize("efficiency", [0, 1e-9, 0.3, 1])
def test_efficiency_thins_the_factorial_cumulants(method, system, efficiency):
    full = exact.lindblad_cumulants(H, C_OPS, [(C_OPS[0], 1)], 4, "factorial")
    current = fcs.Current(C_OPS[0], efficiency=efficiency)
    expected = full * efficiency ** np.arange(1.0, 5)
    check(expected, *system(H, C_OPS), current=current, kind="factorial", method=method)


def test_an_efficiency_for_each_jump(method):
    h, (a, b, c) = random_model()
    expected = exact.lindblad_cumulants(h, [a, b, c], [(0.5 * a, 1), (0.75 * b, -1)], 3)
    current = fcs.Current([a, b], [1, -1], efficiency=[0.5**2, 0.75**2])
    check(expected, h, [a, b, c], current=current, method=method)


def test_a_given_steady_state_is_refined(method, system):
    h, c_ops = random_model()
    expected = exact.lindblad_cumulants(h, c_ops, [(c_ops[0], 1)], 3)
    true = qutip.steadystate(h, c_ops)
    rough = true + 1e-3 * qutip.rand_dm(4, seed=1)
    for rhoss in (true, 7 * true, rough, true.full(), qutip.operator_to_vector(true)):
        check(expected, *system(h, c_ops), current=c_ops[0], rhoss=rhoss, method=method)


def test_a_ket_as_steady_state(method):
    a = qutip.destroy(16)
    ket = qutip.coherent(16, -0.5j)
    check([0.25] * 3, 0.25 * (a + a.dag()), [a], current=a, rhoss=ket, method=method)


def test_rho0_does_not_matter_to_a_unique_steady_state(method, system):
    for rho0 in (qutip.basis(2, 0), qutip.rand_ket(2, seed=1), qutip.qeye(2), np.array([0, 1])):
        check(DOT, *system(H, C_OPS), current=C_OPS[0], rho0=rho0, method=method)


def drazin_by_pseudo_inverse(generator, steady, trace):
    decaying = np.eye(len(steady)) - np.outer(steady, trace)
    return decaying @ np.linalg.pinv(generator, rcond=1e-12) @ decaying


def test_drazin_of_any_operator(method, system):
    # The model conserves the number of quanta, so most operators lie outside its sector.
    a, b = qutip.destroy(3) & qutip.qeye(2), qutip.qeye(3) & d
    h, c_ops = a.dag() * a + 0.4 * (a.dag() * b + b.dag() * a), [a, 0.6 * b.dag()]
    steady = qutip.steadystate(h, c_ops)
    inverse = drazin_by_pseudo_inverse(
        qutip.liouvillian(h, c_ops).full(), steady.full().ravel("F"), np.eye(6).ravel()
    )
    solver = fcs.FCSSolver(*system(h, c_ops), method=method)
    anything = qutip.Qobj(hard_models.complex_matrix(np.random.default_rng(0), 6), dims=h.dims)
    for X in (steady, 0 * h, 1j * h, a.dag() * b, a * a, a * steady, anything):
        expected = inverse @ X.full().ravel("F")
        assert_allclose(solver.drazin(X).full().ravel("F"), expected, atol=1e-8)
    stacked = solver.drazin(qutip.operator_to_vector(anything))
    assert_allclose(stacked.full().ravel(), expected, atol=1e-8)
    expected = exact.lindblad_cumulants(h, c_ops, [(a, 1)], 3)
    assert_allclose(solver.cumulants(a, order=3), expected, rtol=1e-8)


def test_drazin_keeps_tiny_entries():
    # A lone coherence of a damped mode: L |0><1| = (i - 1/2) |0><1|.
    a, unit = qutip.destroy(120), 1e20
    X = qutip.projection(120, 0, 1)
    solver = fcs.FCSSolver(unit * a.dag() * a, [unit**0.5 * a])
    for given in (X, qutip.operator_to_vector(X)):
        assert_allclose(solver.drazin(given).full().sum(), 1 / (unit * (1j - 0.5)), rtol=1e-8)


def test_drazin_of_a_rate_matrix(method):
    inverse = drazin_by_pseudo_inverse(W, np.array([1 / 6, 5 / 6]), np.ones(2))
    solver = fcs.FCSSolver.from_rates(W, method=method)
    for x in ([1, 0], [1j, 2.0]):
        assert_allclose(solver.drazin(x), inverse @ x, rtol=1e-8)
