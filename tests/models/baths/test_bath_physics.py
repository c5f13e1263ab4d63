"""`MasterEquation` against published values, QuTiP's solvers, closed forms and exact laws."""

from itertools import pairwise

import numpy as np
import pytest
import qutip
from bath_models import (
    APPROXIMATIONS,
    ONE,
    X,
    Z,
    d,
    dense,
    double_dot,
    drude,
    leads,
    level,
    two_qubits,
)
from exact_baths import Exact, mp
from numpy.testing import assert_allclose
from qutip.solver.heom import HEOMSolver

import qutip_fcs as fcs
from qutip_fcs import Current, MasterEquation, ModelWarning, WideBandEnvironment

every = pytest.mark.parametrize("approximation", APPROXIMATIONS)
HOT, CHARGE = Current.heat("hot"), Current.particles("L")

# From the development version of QmeQ (maiani/qmeq), whose noise is by Simon Wozny.
QMEQ = {
    (-15, 4, "secular"): (0.15005669, 1.87864203),
    (-15, 4, "perlind"): (0.13572150, 1.79879269),
    (-15, 4, "redfield"): (0.14235967, 1.78188336),
    (0, 5, "secular"): (0.17750188, 1.77964905),
    (0, 5, "perlind"): (0.16874091, 1.69383656),
    (0, 5, "redfield"): (0.16742740, 1.67793877),
}


@pytest.mark.parametrize(("gate", "bias", "approximation"), QMEQ)
def test_qmeq(gate, bias, approximation, method):
    d0, d1 = qutip.fdestroy(2, 0), qutip.fdestroy(2, 1)
    n0, n1 = d0.dag() * d0, d1.dag() * d1
    H = (gate - 10) * n0 + (gate - 12) * n1 + 20 * (d0.dag() * d1 + d1.dag() * d0) + 30 * n0 * n1
    a_ops = zip((2 * d0 + 0.6 * d1, 0.1 * d0 + d1), leads(25, bias, 2 * np.pi), strict=True)
    with pytest.warns(ModelWarning, match="not weak|does not hold"):
        found = fcs.cumulants(
            MasterEquation(H, a_ops, approximation=approximation), current=CHARGE, method=method
        )
    assert_allclose(found, QMEQ[gate, bias, approximation], atol=6e-9, rtol=0)


def _real(H, a_ops):
    """QuTiP 5.3.1 conjugates the elements between eigenstates, so real ones are compared."""
    return qutip.Qobj(H.full().real), [(qutip.Qobj(A.full().real), bath) for A, bath in a_ops]


def test_the_tensor_of_complex_couplings():
    H, ((A, bath), _) = dense(4)
    energies, V = np.linalg.eigh(H.full())
    spectrum = bath.power_spectrum(energies - energies[:, None])
    filtered = qutip.Qobj(V @ (V.conj().T @ A.full() @ V * spectrum) @ V.conj().T)
    half = qutip.sprepost(filtered, A) - qutip.spre(A * filtered)
    other = qutip.sprepost(A, filtered.dag()) - qutip.spost(filtered.dag() * A)
    true = qutip.liouvillian(H) + (half + other) / 2
    assert_allclose(MasterEquation(H, [(A, bath)]).liouvillian().full(), true.full(), atol=1e-14)


@pytest.mark.parametrize(
    "model", [_real(*dense(5)), two_qubits(0.1), double_dot(*leads(1, 2, 0.05))]
)
@pytest.mark.parametrize(("approximation", "cutoff"), [("redfield", -1), ("secular", 1e-6)])
def test_the_tensor_is_that_of_qutip(model, approximation, cutoff):
    H, a_ops = model
    c_ops = [0.1 * a_ops[0][0] * H]
    tensor = qutip.bloch_redfield_tensor(H, a_ops, c_ops, sec_cutoff=cutoff, fock_basis=True)
    found = MasterEquation(H, a_ops, c_ops, approximation=approximation).liouvillian()
    assert found.dims == tensor.dims
    assert_allclose(found.full(), tensor.full(), atol=1e-13)


@every
def test_the_liouvillian_has_the_steady_state_of_the_statistics(approximation):
    model = MasterEquation(*two_qubits(0.2), approximation=approximation)
    true = qutip.steadystate(model.liouvillian())
    assert_allclose(fcs.steadystate(model).full(), true.full(), atol=1e-12)


def test_the_unified_equation_keeps_a_nearly_harmonic_ladder_in_one_jump():
    a, bath = qutip.destroy(4), qutip.OhmicEnvironment(0, 0.005, 1e9, 1)
    H = a.dag() * a + 1e-4 * a.dag() ** 2 * a**2
    local = qutip.liouvillian(H, [0.1 * a])
    unified, secular = (
        MasterEquation(H, [(a + a.dag(), bath)], approximation=name).liouvillian()
        for name in ("unified", "secular")
    )
    assert abs((unified - local).full()).max() < 2e-5 < 1e-2 < abs((secular - local).full()).max()


@every
def test_the_spin_boson_junction(approximation):
    """Ren, Hänggi and Li, Phys. Rev. Lett. 104, 170601 (2010)."""
    gap, baths = 1.3, (drude(2.0, "hot"), drude(0.4, "cold", 0.005))
    (down, up), (down_cold, up_cold) = (bath.power_spectrum([gap, -gap]) for bath in baths)

    def theta(s):
        rising, falling = up * mp.exp(s * gap) + up_cold, down * mp.exp(-s * gap) + down_cold
        gain, loss = mp.mpf(up) + up_cold, mp.mpf(down) + down_cold
        return (mp.sqrt((loss - gain) ** 2 + 4 * rising * falling) - loss - gain) / 2

    model = MasterEquation(gap * Z / 2, [(X, bath) for bath in baths], approximation=approximation)
    solver = fcs.FCSSolver(model)
    true = [float(mp.diff(theta, 0, n)) for n in range(1, 13)]
    assert_allclose(solver.cumulants(HOT, 12), true, rtol=1e-9)
    assert_allclose(
        solver.scgf(HOT, [-20, 0.5, 30]), [float(theta(s)) for s in (-20, 0.5, 30)], 1e-9
    )


@pytest.mark.parametrize(
    ("approximation", "g"), [("secular", 0.3), ("unified", 0.3), ("unified", 0.002)]
)
def test_the_fluctuation_symmetry(approximation, g):
    solver = fcs.FCSSolver(MasterEquation(*two_qubits(g), approximation=approximation))
    fields, affinity = np.array([-3.0, 0.2, 1.5]), 1 / 1.0 - 1 / 2.0
    assert_allclose(solver.scgf(HOT, fields), solver.scgf(HOT, -affinity - fields), rtol=1e-10)


def test_onsager_reciprocity_and_the_equilibrium_noise():
    def model(potential=0.0, cooling=0.0):
        left = WideBandEnvironment(1 / (1 - cooling), potential / (1 - cooling), 0.002, tag="L")
        right = WideBandEnvironment(1.0, 0.0, 0.003, tag="R")
        return fcs.FCSSolver(MasterEquation(*double_dot(left, right), approximation="secular"))

    def means(**forces):
        return np.array([model(**forces).cumulants(c, 1).mean for c in currents])

    currents, step = [CHARGE, Current.energy("L")], 1e-4
    response = np.array(
        [means(**{f: step}) - means(**{f: -step}) for f in ("potential", "cooling")]
    ) / (2 * step)
    assert_allclose(response, response.T, rtol=1e-6)
    assert_allclose(model().covariance(currents), 2 * response, rtol=1e-6)


@every
def test_charge_and_energy_are_conserved(approximation):
    solver = fcs.FCSSolver(
        MasterEquation(*double_dot(*leads(0.5, 3, 0.002)), approximation=approximation)
    )
    charge, energy = (
        solver.cumulants(f(["L", "R"]), 3) for f in (Current.particles, Current.energy)
    )
    assert (abs(charge.values) <= charge.error).all()
    assert charge.error.max() < 1e-15
    exact_orders = {"redfield": 0, "perlind": 1}.get(approximation, 3)
    assert (abs(energy.values) <= energy.error)[:exact_orders].all()
    assert abs(energy.values).max() < 1e-4 * solver.cumulants(Current.energy("L")).mean


@pytest.mark.parametrize("approximation", ["redfield", "secular", "unified"])
@pytest.mark.parametrize("model", [dense(4, 1, 0.7, 0.7), two_qubits(0.2, 0.7, 0.7)])
def test_nothing_flows_at_equilibrium(model, approximation):
    solver = fcs.FCSSolver(MasterEquation(*model, approximation=approximation))
    found, gibbs = solver.cumulants(HOT), (-model[0] / 0.7).expm().unit()
    assert abs(found.mean) <= found.error[0] < 1e-13 * found.noise
    assert_allclose(solver.rhoss.full(), gibbs.full(), atol=1e-13)
    assert fcs.entropy_production(solver) == 0


@every
def test_nothing_happens_at_zero_temperature(approximation):
    found = fcs.cumulants(
        MasterEquation(*dense(4, 2, 0, 0), approximation=approximation), current=HOT, order=3
    )
    assert (abs(found.values) <= found.error).all()
    assert found.error.max() < 1e-30


@every
@pytest.mark.parametrize("bias", [4.0, np.inf])
def test_a_level_in_the_window_at_zero_temperature(approximation, bias):
    model = MasterEquation(*level(T=0, bias=bias), approximation=approximation)
    assert_allclose(fcs.cumulants(model, current=CHARGE, order=3), [0.05, 0.025, 0.0125], 1e-13)
    assert fcs.FCSSolver(model).waiting_times(CHARGE).mean == pytest.approx(20, 1e-12)


def test_absorption_keeps_its_digits_in_the_cold():
    """QuTiP's own rate is exactly zero here."""
    hot, cold = drude(0.02, "hot"), drude(0.0, "cold")
    found = fcs.cumulants(MasterEquation(Z / 2, [(X, hot), (X, cold)]), current=HOT)
    assert_allclose(found, [hot.spectral_density(1.0) * np.exp(-50)] * 2, rtol=1e-12)


def test_a_franck_condon_factor_of_1e_minus_22():
    b, n, shift = ONE & qutip.destroy(130), d.dag() * d & qutip.qeye(130), 7.0
    H = b.dag() * b + n * (shift**2 + shift * (b + b.dag()))
    a_ops = [(d & qutip.qeye(130), lead) for lead in leads(0, 0.5, 0.01)]
    model = MasterEquation(H, a_ops, approximation="secular")
    found = fcs.cumulants(model, current=CHARGE, rho0=qutip.basis([2, 130], [0, 0]))
    assert_allclose(found, 0.01 * np.exp(-(shift**2)) * np.array([1 / 2, 1 / 4]), rtol=1e-9)


@pytest.mark.parametrize(("g", "tolerance"), [(0.3, 3e-3), (0.002, 3e-2)])
def test_a_hierarchy_at_weak_coupling(g, tolerance):
    H, a_ops = two_qubits(g)
    baths = [(bath.approximate("pade", Nk=2), operator) for operator, bath in a_ops]
    true = fcs.heom_cumulants(HEOMSolver(H, baths, 2), bath="hot")
    assert_allclose(fcs.cumulants(MasterEquation(H, a_ops), current=HOT), true, rtol=tolerance)
    # The very list of the hierarchy will do too.
    assert_allclose(fcs.cumulants(MasterEquation(H, baths), current=HOT), true, rtol=tolerance)


def test_a_wide_band_in_a_hierarchy():
    H, a_ops = level(bias=1.0, gamma=0.005)
    baths = [(lead.approximate("pade", Nk=4), operator) for operator, lead in a_ops]
    true = fcs.heom_cumulants(HEOMSolver(H, baths, 2), bath="L")
    assert_allclose(fcs.cumulants(MasterEquation(H, a_ops), current=CHARGE), true, rtol=5e-3)


def test_the_correlation_function_of_a_wide_band():
    lead, times = WideBandEnvironment(0.7, 0.4, 0.1), np.array([-1.0, 0.8, 2.0])
    band = qutip.LorentzianEnvironment(0.7, 0.4, 0.1, 1e4, Nk=30)
    assert_allclose(
        lead.correlation_function_plus(times), band.correlation_function_plus(times), 1e-5
    )
    assert_allclose(
        lead.correlation_function_minus(times), band.correlation_function_minus(times), 1e-5
    )


@pytest.mark.parametrize("approximation", ["redfield", "perlind"])
def test_dense_tiles_against_the_oracle(approximation, method):
    H, a_ops = dense(7)
    exact, heat = Exact(H, a_ops, [], approximation), {0: (1, 0)}
    solver = fcs.FCSSolver(MasterEquation(H, a_ops, approximation=approximation), method=method)
    found = solver.cumulants(HOT, 3)
    assert (abs(found.values - exact.cumulants(heat, 3)) <= found.error).all()


@pytest.mark.parametrize("approximation", ["redfield", "perlind"])
def test_a_model_too_large_for_a_matrix(approximation):
    """Every statistic by products of matrices, against QuTiP's tensors of the tilted spectra."""
    H, a_ops = dense(24)
    energies, vectors = np.linalg.eigh(H.full())
    lost = energies - energies[:, None]
    A = vectors.conj().T @ a_ops[0][0].full() @ vectors
    rates, model = (
        a_ops[0][1].power_spectrum(lost),
        MasterEquation(H, a_ops, approximation=approximation),
    )
    turn = np.kron(vectors.conj(), vectors)
    plain = turn.conj().T @ model.liouvillian().full() @ turn

    def gain(s):
        left = A * rates * np.exp(-s * lost)
        right = A
        if approximation == "perlind":
            left = right = A * np.sqrt(rates * np.exp(-s * lost))
        return (np.kron(right.conj(), left) + np.kron(left.conj(), right)) / 2

    def theta(s):
        return np.linalg.eigvals(plain + gain(s) - gain(0)).real.max()

    solver, step = fcs.FCSSolver(model), 0.01
    assert solver.stats["method"] == "no-jump"
    assert_allclose(solver.scgf(HOT, [0.7]), theta(0.7), rtol=1e-9)
    below, above = theta(-step), theta(step)
    found = solver.cumulants(HOT)
    assert_allclose(found, [(above - below) / (2 * step), (above + below) / step**2], rtol=2e-4)
    assert_allclose(solver.spectrum(HOT, [1e-9]), found.noise, rtol=1e-8)


def test_conserved_charges_keep_the_sector_small():
    sites = [qutip.fdestroy(7, k) for k in range(7)]
    hopping = sum(a.dag() * b for a, b in pairwise(sites))
    H = hopping + hopping.dag() + sum(0.37 * k**0.5 * a.dag() * a for k, a in enumerate(sites))
    a_ops = list(zip(sites[::6], leads(0.5, 2, 1e-6), strict=True))
    # Free fermions: each mode is a level of its own.
    modes = np.linalg.eigh(np.diag(0.37 * np.arange(7) ** 0.5) + np.eye(7, k=1) + np.eye(7, k=-1))
    left, right = 1e-6 * modes.eigenvectors[::6] ** 2
    windows = np.subtract(*(1 / (1 + np.exp((modes.eigenvalues - mu) / 0.5)) for mu in (1, -1)))
    for approximation, sector in (("secular", 128), ("redfield", 3432)):
        found = fcs.cumulants(MasterEquation(H, a_ops, approximation=approximation), current=CHARGE)
        assert found.stats["sector"] == sector
        assert found.mean == pytest.approx(
            windows @ (left * right / (left + right)), rel=1e-9, abs=0
        )


@every
def test_a_dark_state_needs_an_initial_state(approximation):
    H, ground = qutip.qdiags([0, 1, 1]), qutip.basis(3, 0)
    bright, dark = ((qutip.basis(3, 1) + sign * qutip.basis(3, 2)).unit() for sign in (1, -1))
    coupling, baths = (
        ground * bright.dag() + bright * ground.dag(),
        (drude(2, "hot"), drude(1, "cold")),
    )
    model = MasterEquation(H, [(coupling, bath) for bath in baths], approximation=approximation)
    with pytest.raises(fcs.SteadyStateError, match="several steady states"):
        fcs.cumulants(model, current=HOT)
    qubit = fcs.cumulants(MasterEquation(-Z / 2, [(X, bath) for bath in baths]), current=HOT)
    assert_allclose(fcs.cumulants(model, current=HOT, rho0=ground), qubit, rtol=1e-9)
    assert_allclose(fcs.cumulants(model, current=HOT, rho0=dark), 0, atol=1e-15)


@pytest.mark.parametrize("kind", ["jump", "mixture", "homodyne"])
def test_collapse_operators_are_counted_as_in_the_liouvillian(kind):
    H, a_ops = two_qubits(0.3)
    c_ops = [0.05 * (d & ONE), 0.05 * (ONE & d)]
    current = {
        "jump": c_ops[0],
        "mixture": (c_ops[0] + 1j * c_ops[1]) / 2**0.5,
        "homodyne": Current.homodyne(c_ops[0], 0.3, 0.8),
    }[kind]
    tensor = qutip.bloch_redfield_tensor(H, a_ops, c_ops, sec_cutoff=-1, fock_basis=True)
    model = MasterEquation(H, a_ops, c_ops)
    ours, theirs = fcs.FCSSolver(model), fcs.FCSSolver(tensor)
    assert_allclose(ours.cumulants(current, 4), theirs.cumulants(current, 4), rtol=1e-8, atol=1e-15)
    assert_allclose(*(s.spectrum(current, [0.01, 0.8]) for s in (ours, theirs)), rtol=1e-8)
    assert_allclose(*(s.drazin(X & Z).full() for s in (ours, theirs)), rtol=1e-8, atol=1e-9)
    start = qutip.rand_dm([2, 2], seed=1)
    found = (fcs.transient_cumulants(m, start, [0, 30], current=current) for m in (model, tensor))
    assert_allclose(*(result.values for result in found), rtol=1e-7)


def test_weights_that_depend_on_time_and_joint_counts():
    model, empty = MasterEquation(*level(T=0, bias=np.inf)), qutip.basis(2, 0)
    c_ops, gate = [0.1**0.5 * d.dag(), 0.1**0.5 * d], lambda t: np.exp(-t / 9)
    ours = fcs.transient_cumulants(model, empty, [0, 20], current=(CHARGE, gate))
    true = fcs.transient_cumulants(0 * d, empty, [0, 20], c_ops, current=(c_ops[0], gate))
    assert_allclose(ours.values, true.values, rtol=1e-7)
    leaving = Current([(Current.energy("R"), -2.0)])
    ours = fcs.joint_distribution(model, empty, [0, 20], currents=[CHARGE, leaving])
    true = fcs.joint_distribution(0 * d, empty, [0, 20], c_ops, currents=c_ops)
    assert_allclose(ours.probabilities[-1, :5, :5], true.probabilities[-1, :5, :5], atol=1e-9)
