"""What `MasterEquation` takes, what it refuses, and how it is stored and swept."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import qutip
from bath_models import APPROXIMATIONS, ONE, X, Z, d, dense, drude, leads, level, two_qubits
from numpy.testing import assert_allclose

import qutip_fcs as fcs
from qutip_fcs import Current, MasterEquation, ModelError, ModelWarning, WideBandEnvironment

HOT, CHARGE, COLD = Current.heat("hot"), Current.particles("L"), drude(0.5, "cold")
STORED = Path(__file__).parents[2] / "data" / "solvers-v3.pickle"


def ohmic(w, strength=0.01):
    return strength * w / -np.expm1(-w / 2) if w else 2 * strength


GRID = np.linspace(-8, 8, 4001)
SPECTRA = {
    "a function": ohmic,
    "one of omega": lambda omega: ohmic(omega, 0.01),
    "one of arrays": np.vectorize(ohmic),
    "one of t and w": lambda t, w: ohmic(w),
    "one with args": lambda w, half: ohmic(w, 2 * half),
    "one of t and args": lambda t, args: ohmic(args["w"]),
    "a coefficient": qutip.coefficient(lambda t, w: ohmic(w), args={"w": 0}),
    "an array": qutip.coefficient(np.vectorize(ohmic)(GRID), tlist=GRID),
    "a method": qutip.OhmicEnvironment(2, 0.005, 1e12, 1).power_spectrum,
    "a density": qutip.BosonicEnvironment.from_spectral_density(lambda w: 0.005 * w, T=2),
    "a power spectrum": qutip.BosonicEnvironment.from_power_spectrum(np.vectorize(ohmic)),
}


@pytest.mark.filterwarnings("ignore:The signature f:FutureWarning")
@pytest.mark.parametrize("form", SPECTRA)
def test_every_form_of_a_spectrum(form):
    H, ((A, _), cold) = dense(5)
    found, true = (
        fcs.cumulants(
            MasterEquation(H, [(A, bath), cold], args={"half": 0.005}), current=Current.heat(0)
        )
        for bath in (SPECTRA[form], qutip.OhmicEnvironment(2, 0.005, 1e12, 1))
    )
    assert_allclose(found, true, rtol=1e-9)


def test_tags_positions_and_raw_matrices():
    left, right = leads(1, 4, 0.1)
    plain = WideBandEnvironment(1, -2, 0.05)
    a_ops = [(d.full(), left), (right, d * 0.5**0.5), (d.to("csr").data_as(), plain)]
    solver = fcs.FCSSolver(MasterEquation(np.diag([0, 0.5]), a_ops))
    true = fcs.cumulants(MasterEquation(*level()), current=CHARGE)
    assert_allclose(
        solver.cumulants(Current([(Current.particles(["R", 2]), -1)])), true, rtol=1e-12
    )
    with pytest.raises(ModelError, match=r"the tags are \['L', 'R', 2\]"):
        solver.cumulants(Current.heat(0))
    with pytest.raises(ModelError, match=r"Current.particles\('L'\)"):
        solver.cumulants("L")


MISTAKES = {
    "must be one of": lambda: MasterEquation(Z, [(X, COLD)], approximation="lindblad"),
    "non-empty list of": lambda: MasterEquation(Z, []),
    "pairs, got a Qobj": lambda: MasterEquation(Z, [X]),
    "environments, or a function": lambda: MasterEquation(Z, [(X, 0.1)]),
    "Hermitian for a bosonic bath": lambda: MasterEquation(Z, [(d, COLD)]),
    "Hermitian Hamiltonian": lambda: MasterEquation(d, [(X, COLD)]),
    "to match `H`": lambda: MasterEquation(Z, [(X & ONE, COLD)]),
    "got a superoperator": lambda: MasterEquation(qutip.liouvillian(Z), [(X, COLD)]),
    "modulated coupling": lambda: MasterEquation(Z, [(X, COLD)], [[d, lambda t: t]]),
    "must not be negative, got -": lambda: MasterEquation(Z, [(X, lambda w: 0.1 * w)]),
    "return its limit": lambda: MasterEquation(Z, [(X + Z, lambda w: w / (1 - np.exp(-w)))]),
    "sub-Ohmic": lambda: MasterEquation(Z, [(X + Z, qutip.OhmicEnvironment(1, 0.01, 5, 0.5))]),
    "must be real": lambda: MasterEquation(Z, [(X, lambda w: 0.1 + 0.1j)]),
    "changes with `t`": lambda: MasterEquation(Z, [(X, lambda t, w: 0.1 * t)]),
    "must return a number": lambda: MasterEquation(Z, [(X, lambda w: {1: 1}[w])]),
    "at least one transition": lambda: MasterEquation(Z, [(X, lambda w: 0.0)]),
    "temperature of": lambda: MasterEquation(Z, [(X, drude(-1, "T"))]),
    "`T` must be a non-negative": lambda: WideBandEnvironment(-1, 0, 1),
    "`mu` must be a real": lambda: WideBandEnvironment(1, np.nan, 1),
    "T > 0": lambda: WideBandEnvironment(0, 0, 1).approx_by_pade(2),
    "finite μ": lambda: fcs.cumulants(
        MasterEquation(*level(bias=np.inf)), current=Current.heat("L")
    ),
    "has no `c_ops`": lambda: fcs.cumulants(MasterEquation(*level()), current=d),
    "must be left out": lambda: fcs.cumulants(MasterEquation(*level()), [d], current=CHARGE),
    "`efficiency` must be 1": lambda: fcs.cumulants(
        MasterEquation(*level()), current=Current(CHARGE, efficiency=0.5)
    ),
    "tag of one and the position": lambda: fcs.cumulants(
        MasterEquation(Z, [(X, ohmic), (X, drude(1, 0))]), current=Current.heat(0)
    ),
    "Redfield's gain is no jump": lambda: fcs.FCSSolver(
        MasterEquation(*two_qubits(0.3))
    ).waiting_times(HOT),
    "incommensurate": lambda: fcs.distribution(
        MasterEquation(*two_qubits(0.3), approximation="secular"),
        qutip.basis([2, 2]),
        [0, 9],
        current=HOT,
    ),
    r"temperatures=\{0: T\}": lambda: fcs.entropy_production(
        MasterEquation(Z, [(X, ohmic), (X, COLD)])
    ),
    "must not change 'a'": lambda: fcs.transient_cumulants(
        MasterEquation(Z, [(X, COLD)], args={"a": 1}),
        qutip.basis(2),
        [0, 1],
        current=Current.heat("cold"),
        args={"a": 2},
    ),
    "homodyne `current` needs": lambda: fcs.cumulants(
        MasterEquation(Z, [(X, COLD)], [0.1 * d], period=1), current=Current.homodyne(0.1 * d)
    ),
    "PERLind jump adds several": lambda: fcs.distribution(
        MasterEquation(*dense(2), approximation="perlind"),
        qutip.basis(2),
        [0, 9],
        current=Current.particles("hot"),
    ),
    "has no temperature": lambda: fcs.entropy_production(MasterEquation(Z, [(X, COLD)], [0.1 * d])),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes(message):
    with pytest.raises(ModelError, match=message):
        MISTAKES[message]()


def test_a_spectrum_need_not_be_defined_where_only_rounding_asks():
    U = qutip.rand_unitary(2, seed=1)
    a_ops = [(U * X * U.dag(), lambda w: 0.01 * w / (1 - np.exp(-w / 2))), (U * X * U.dag(), COLD)]
    true = fcs.cumulants(MasterEquation(Z, [(X, ohmic), (X, COLD)]), current=Current.heat(0))
    assert_allclose(
        fcs.cumulants(MasterEquation(U * Z * U.dag(), a_ops), current=Current.heat(0)), true, 1e-10
    )


def test_a_fit_that_is_slightly_negative_warns():
    with pytest.warns(ModelWarning, match="must not be negative"):
        MasterEquation(Z, [(X, lambda w: 0.01 if w > 0 else -1e-5)])


def test_the_entropy_production_of_a_model():
    model = MasterEquation(Z, [(X, ohmic), (X, COLD)])
    heat = fcs.cumulants(model, current={"a": Current.heat(0), "b": Current.heat("cold")})
    true = fcs.entropy_production(heat, {"a": 2, "b": 0.5})
    for system in (model, fcs.Problem(model, current=Current.heat(0)), fcs.FCSSolver(model)):
        assert fcs.entropy_production(system, {0: 2}) == pytest.approx(true, rel=1e-12)
    assert fcs.entropy_production(MasterEquation(*level(T=0))) == np.inf


def _qutip_objects():
    H, a_ops = Z / 2, [(X, ohmic)]
    basis = qutip.FloquetBasis(qutip.QobjEvo([H, [X, lambda t: 0.5 * np.cos(t)]]), 2 * np.pi)
    return {
        "a_ops": (H, a_ops),
        "environments": (H, [(X, COLD)]),
        "BRSolver": (qutip.BRSolver(H, [(X, COLD)]), None),
        "FMESolver": (qutip.FMESolver(basis, [(X, lambda w: 0.1 * w)], kmax=1, nT=10), None),
        "pair": (qutip.bloch_redfield_tensor(H, a_ops), None),
    }


@pytest.mark.parametrize("name", ["a_ops", "environments", "BRSolver", "FMESolver", "pair"])
def test_qutips_ways_to_give_baths_point_here(name):
    system, c_ops = _qutip_objects()[name]
    with pytest.raises(ModelError, match=r"MasterEquation\(H, a_ops"):
        fcs.cumulants(system, c_ops, current=d)
    with pytest.raises(ModelError, match=r"MasterEquation\(H, a_ops"):
        fcs.transient_cumulants(system, qutip.basis(2), [0, 1], c_ops, current=d)


def secular_jumps(H, operator, bath):
    energies, states = H.eigenstates()
    pairs = [
        (a, b, f - e)
        for a, e in zip(states, energies, strict=True)
        for b, f in zip(states, energies, strict=True)
    ]
    return [
        (bath.power_spectrum(w) ** 0.5 * a.proj() * operator * b.proj(), -w)
        for a, b, w in pairs
        if w and abs(a.dag() * operator * b) > 1e-12
    ]


@pytest.mark.parametrize("model", [dense(2), dense(4), dense(10), two_qubits(0.3)])
def test_secular_jumps_on_a_non_secular_tensor_warn(model):
    H, a_ops = model
    tensor = qutip.bloch_redfield_tensor(H, a_ops, sec_cutoff=-1, fock_basis=True)
    with pytest.warns(ModelWarning, match="no terms of this Liouvillian.*MasterEquation"):
        fcs.cumulants(tensor, current=secular_jumps(H, *a_ops[0]))


def test_they_are_silent_where_they_are_right():
    H, a_ops = dense(4)
    true = fcs.cumulants(MasterEquation(H, a_ops, approximation="secular"), current=HOT)
    tensor = qutip.bloch_redfield_tensor(H, a_ops, sec_cutoff=1e-9, fock_basis=True)
    assert_allclose(fcs.cumulants(tensor, current=secular_jumps(H, *a_ops[0])), true, rtol=1e-8)


def test_it_keeps_its_own_copy():
    H, a_ops = level()
    model = MasterEquation(H, a_ops)
    before = fcs.cumulants(model, current=CHARGE).values
    a_ops[0][1].mu = -5
    a_ops.pop()
    assert_allclose(fcs.cumulants(pickle.loads(pickle.dumps(model)), current=CHARGE), before)
    with pytest.raises(AttributeError, match="make a new"):
        model.approximation = "secular"


def stored_examples():
    a_ops, drive = [(X, drude(2.0, "hot")), (X, COLD)], np.cos(np.linspace(0, 2 * np.pi, 41))
    driven = MasterEquation([Z / 2, [0.0 * X, drive]], a_ops, period=1.0)
    return {
        "problem": fcs.Problem(MasterEquation(*level(T=0)), current=CHARGE),
        "unified": fcs.FCSSolver(MasterEquation(*two_qubits(0.002), approximation="unified")),
        "driven": fcs.FCSSolver(driven),
    }


@pytest.mark.parametrize("source", ["stored", "new"])
def test_pickles(source):
    # The sample was written by `pickle.dumps(stored_examples(), 4)`.
    found = pickle.loads(
        STORED.read_bytes() if source == "stored" else pickle.dumps(stored_examples())
    )
    assert_allclose(fcs.cumulants(found["problem"]), [0.05, 0.025])
    assert_allclose(found["unified"].cumulants(HOT), [7.3862e-5, 2.9898e-4], rtol=2e-5)
    qubit = MasterEquation(Z / 2, [(X, drude(2.0, "hot")), (X, COLD)])
    assert_allclose(found["driven"].cumulants(HOT), fcs.cumulants(qubit, current=HOT), rtol=1e-10)


def test_a_pickled_solver_needs_no_function_and_still_warns():
    with pytest.warns(ModelWarning, match="not weak"):
        solver = fcs.FCSSolver(MasterEquation(Z / 2, [(X, lambda w: ohmic(w, 0.5)), (X, COLD)]))
    with pytest.warns(ModelWarning, match="not weak"):
        found = pickle.loads(pickle.dumps(solver)).cumulants(Current.heat(0))
    assert_allclose(found, solver.cumulants(Current.heat(0)))


@pytest.mark.parametrize("approximation", APPROXIMATIONS)
def test_a_sweep(approximation):
    def build(g):
        return fcs.Problem(MasterEquation(*two_qubits(g), approximation=approximation), current=HOT)

    values = [0.1, 0.2, 0.4]
    scan = fcs.sweep(build, values, e_ops={"z": Z & ONE}, progress_bar=False)
    assert_allclose(scan.cumulants, [fcs.cumulants(build(g)).values for g in values], rtol=1e-10)
    assert scan.expect["z"][2] == pytest.approx(qutip.expect(Z & ONE, fcs.steadystate(build(0.4))))


CHANGES = {
    "bath": {"strength": 0.003},
    "rare rates": {"cold": 0.011},
    "approximation": {"approximation": "perlind"},
    "current": {"current": Current.particles("hot")},
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_checkpoint_notices_a_change(tmp_path, change):
    def run(strength=0.002, cold=0.01, approximation="redfield", current=HOT):
        def build(g):
            H, (hot, (A, bath)) = two_qubits(g, cold=cold, strength=strength)
            rate = lambda w: 0.001 * np.exp(min(w, 0) / bath.T)  # noqa: E731
            return fcs.Problem(
                MasterEquation(H, [hot, (A, rate)], approximation=approximation), current=current
            )

        return fcs.sweep(build, [0.2, 0.3], checkpoint=tmp_path / "scan", progress_bar=False)

    assert_allclose(run().cumulants, run().cumulants)
    with pytest.raises(ModelError, match="checkpoint"):
        run(**CHANGES[change])


def test_the_cutoff_of_an_oscillator():
    def build(size):
        a = qutip.destroy(size)
        a_ops = [(a + a.dag(), bath) for bath in (drude(1.0, "hot"), COLD)]
        return fcs.Problem(MasterEquation(a.dag() * a, a_ops, approximation="secular"), current=HOT)

    true = COLD.spectral_density(1.0) * (1 / np.expm1(1) - 1 / np.expm1(2))
    found = fcs.converge(build, [5, 10, 20, 30, 40])
    assert abs(found.mean - true) <= found.error[0] < 1e-6 * true
    with pytest.warns(fcs.TruncationWarning, match="reaches its cutoff"):
        fcs.truncation(build(5))
