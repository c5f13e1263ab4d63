"""Whatever `mesolve` takes is taken, and counted as `mesolve` counts it on a tilted equation."""

import numpy as np
import pytest
import qutip
from qutip import piqs
from scipy.integrate import solve_ivp

import qutip_fcs as fcs
from qutip_fcs import Current, ModelError, ModelWarning

d, X, N = qutip.destroy(2), qutip.sigmax(), qutip.num(2)
PLUS, TIMES = (qutip.basis(2, 0) + 1j * qutip.basis(2, 1)).unit(), np.linspace(0, 4, 5)
D = qutip.lindblad_dissipator(d)


def moments(H, c_ops, jump, state=PLUS, weight=lambda _: 1.0):
    """Return two cumulants at `TIMES`, from `MESolver`'s own generator."""
    with qutip.CoreOptions(auto_tidyup=False):
        c_ops, jump = list(map(qutip.QobjEvo, c_ops)), qutip.QobjEvo(jump)
        L = qutip.MESolver(qutip.QobjEvo(0 * jump(0) if H is None else H), c_ops).rhs

        def slope(t, y):
            x, c = y.reshape(3, -1).T, jump(t)
            gain = (c if c.issuper else qutip.to_super(c)).full() @ x
            mixing = [[0, weight(t), weight(t) ** 2], [0, 0, 2 * weight(t)], [0, 0, 0]]
            return (L(t).full() @ x + gain @ mixing).T.ravel()

        start = np.outer([1, 0, 0], state.proj().full().ravel("F")).ravel()
        path = solve_ivp(slope, TIMES[[0, -1]], start, "DOP853", TIMES, rtol=1e-10, atol=1e-11).y
    _, first, second = (path.T.reshape(len(TIMES), 3, -1) @ np.eye(state.shape[0]).ravel()).real.T
    return np.column_stack([first, second - first**2])


def gate(t):
    return float(not 1 <= t < 2)


def wave(t):
    return 1 + 0.5 * np.sin(t)


ARRAY = qutip.coefficient(np.cos(TIMES), tlist=TIMES)
SUM = qutip.QobjEvo([d, [N, lambda t: np.exp(1j * t)]])
#: H, the collapse operators, and the counted jump.
MODELS = {
    "no Hamiltonian": (None, [d], d),
    "a closed Liouvillian": (qutip.liouvillian(X), [d], d),
    "a Liouvillian with more jumps": (qutip.liouvillian(X, [N]), [d], d),
    "dissipation that is sometimes off": ([qutip.liouvillian(X), [D, gate]], [], [d, gate]),
    "a rate, counted by its root": (X, [[D, lambda t: wave(t) ** 2]], [d, wave]),
    "an array times a function": ([N, [X, ARRAY * qutip.coefficient(wave)]], [d], d),
    "a jump that is a sum": (X, [SUM], SUM),
    "a product of operators": (SUM.dag() * SUM, [d], d),
    "a counted superoperator": ([X, wave], [d], qutip.to_super(d)),
    "one that varies": (X, [[d, wave]], [qutip.to_super(d), lambda t: wave(t) ** 2]),
    "an operator and a function": (X, [d, lambda t: wave(t) * N], d),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_form(name):
    H, c_ops, jump = MODELS[name]
    found = fcs.transient_cumulants(H, PLUS, TIMES, c_ops, current=jump)
    assert found.values == pytest.approx(moments(H, c_ops, jump), abs=1e-8)


def test_a_redfield_tensor_that_depends_on_time():
    H = qutip.QobjEvo([N, [X, lambda t: 0.2 * np.sin(t)]])
    tensor = qutip.bloch_redfield_tensor(H, [(X, lambda w: 0.3 * w * (w > 0))], fock_basis=True)

    def emission(t):
        (low, high), states = H(t).eigenstates()
        return (0.3 * (high - low)) ** 0.5 * states[0].proj() * X * states[1].proj()

    found = fcs.transient_cumulants(tensor, PLUS, TIMES, current=emission)
    assert found.values == pytest.approx(moments(tensor, [], emission), abs=1e-8)


def test_a_raw_liouvillian():
    found = fcs.transient_cumulants(qutip.liouvillian(X, [d]).full(), PLUS, TIMES, current=d.full())
    assert found.values == pytest.approx(moments(X, [d], d), abs=1e-8)


def test_a_jump_that_a_liouvillian_already_holds():
    with pytest.warns(ModelWarning, match="acts twice"):
        found = fcs.transient_cumulants(qutip.liouvillian(X, [d]), PLUS, TIMES, [d], current=d)
    assert found.values == pytest.approx(moments(X, [d, d], d), abs=1e-8)


@pytest.mark.parametrize("model", [(X, [d]), (qutip.liouvillian(X, [d]), None)])
def test_a_list_that_was_meant_as_a_weight(model):
    with pytest.warns(ModelWarning, match=r"tuple `\(c, f\)`"):
        fcs.transient_cumulants(
            model[0], PLUS, TIMES, model[1], current=[[d, lambda t: wave(t) / 2]]
        )
    with pytest.raises(ModelError, match=r"more than the model.*tuple `\(c, f\)`"):
        fcs.transient_cumulants(model[0], PLUS, TIMES, model[1], current=[[d, wave]])
    found = fcs.transient_cumulants(model[0], PLUS, TIMES, model[1], current=[(d, wave)])
    assert found.values == pytest.approx(moments(X, [d], d, weight=wave), abs=1e-8)


def test_coherences_are_dropped_only_if_no_count_feels_them():
    a, b = d & qutip.qeye(2), qutip.qeye(2) & d
    ports, state = [(a + b) / 2**0.5, (a - b) / 2**0.5], PLUS & PLUS
    apart = fcs.transient_cumulants(0 * a, state, TIMES, [a, b], current=a)
    mixed = fcs.transient_cumulants(0 * a, state, TIMES, ports, current=ports[0])
    assert apart.stats["sector"] == 4
    assert mixed.values == pytest.approx(moments(0 * a, ports, ports[0], state), abs=1e-8)


def test_a_full_hamiltonian_forms_no_superoperator(monkeypatch):
    monkeypatch.setattr("qutip_fcs._models.driven.on_blocks._MANY_ENTRIES", 0)
    monkeypatch.setattr("qutip_fcs._models.driven.on_blocks._FULL_ROW", 4)
    monkeypatch.setattr("qutip_fcs._linalg.propagation.entries._listed", None)
    a, state = qutip.destroy(5), qutip.basis(5, 2)
    H = [qutip.rand_herm(5, 1, seed=1), [a + a.dag(), wave]]
    found = fcs.transient_cumulants(H, state, TIMES, [a], current=a, options={"rtol": 1e-6})
    assert found.values == pytest.approx(moments(H, [a], a, state), abs=1e-6)


@pytest.mark.parametrize("atoms", [20, 100])
def test_a_burst_is_a_ladder_of_rates(atoms):
    system, top = (
        piqs.Dicke(atoms, collective_emission=1),
        qutip.basis(piqs.num_dicke_states(atoms), 0),
    )
    times, jump = np.array([0, 3 / atoms]), piqs.jspin(atoms, "-")
    found = fcs.distribution(system, top, times, current=jump)
    rates = (atoms - np.arange(atoms + 1.0)) * (np.arange(atoms + 1) + 1)
    ladder = qutip.Qobj(times[1] * (np.diag(rates[:-1], -1) - np.diag(rates))).expm().full()
    assert found.stats["sector"] == atoms + 1
    assert found.probabilities[-1, : atoms + 1] == pytest.approx(ladder[:, 0].real, abs=1e-10)


def test_a_loose_atol_costs_no_accuracy():
    H = [X, lambda t: 1e-4 * wave(t)]
    found, loose = (
        fcs.transient_cumulants(H, qutip.basis(2), TIMES, [d], current=d, options=options)
        for options in ({}, {"atol": 1e-6})
    )
    assert (abs(loose.values - found.values) <= loose.error).all()


@pytest.mark.parametrize("method", ["dop853", "adams"])
def test_another_integrator_on_a_square_pulse(method):
    H, options = [X, gate], {"method": method, "rtol": 1e-6}
    found = fcs.transient_cumulants(
        H, PLUS, np.linspace(0, 4, 101), [d], current=d, options=options
    )
    assert found.values[::25] == pytest.approx(moments(H, [d], d), abs=1e-6)


def test_a_matched_filter_measures_a_quadrature_of_the_emitted_mode():
    """The filter is closed at first, while the qubit is still unable to decay."""
    c = [d, lambda t: float(t > 1)]
    signal = Current.homodyne(c), lambda t: (t > 1) * np.exp((1 - t) / 2)
    found = fcs.distribution(0 * d, qutip.basis(2, 1), [0, 0.5, 45], [c], current=signal)
    exact = found.counts**2 * np.exp(-(found.counts**2) / 2) / (2 * np.pi) ** 0.5
    assert found.probabilities[1, found.counts == 0] == 1
    assert found.density[-1] == pytest.approx(exact, abs=1e-8)
    with pytest.raises(ModelError, match="no weight in a steady state"):
        fcs.cumulants(X, [d], current=[(Current.homodyne(d), 2.0)])


def test_a_field_that_is_listed_beside_its_jump():
    listed = [d, [qutip.qeye(2), wave]]
    with pytest.warns(ModelWarning, match="QobjEvo"):
        fcs.transient_cumulants(X, PLUS, TIMES, [d], current=listed)
    found = fcs.transient_cumulants(X, PLUS, TIMES, [d], current=qutip.QobjEvo(listed))
    assert found.values == pytest.approx(moments(X, [d], listed), abs=1e-7)


def test_jumps_between_eigenstates_of_any_phase():
    H = qutip.QobjEvo([N, [X, lambda t: np.cos(2 * t)], [qutip.sigmay(), wave]])

    def jump(t):
        low, high = H(t).eigenstates()[1]
        return 0.5 * np.exp(1e9j * t * t) * low * high.dag()

    found = fcs.transient_cumulants(H, PLUS, TIMES, [jump], current=jump)
    assert found.values == pytest.approx(moments(H, [jump], jump), abs=1e-8)


def test_a_jump_with_very_many_independent_entries():
    a, state = qutip.destroy(7), qutip.basis(7, 3)
    H = qutip.QobjEvo([a.dag() * a, [qutip.rand_herm(7, 1, seed=2) / 2, lambda t: np.sin(t / 2)]])

    def jump(t):
        U = np.linalg.eigh(H(t).full())[1]
        return qutip.Qobj(0.4 * U @ np.triu(U.conj().T @ (a + a.dag()).full() @ U, 1) @ U.conj().T)

    found = fcs.transient_cumulants(H, state, TIMES, [jump], current=jump, options={"rtol": 1e-6})
    assert found.values == pytest.approx(moments(H, [jump], jump, state), abs=1e-6)


def test_products_of_operators_give_what_the_matrices_do(monkeypatch):
    signal = Current.homodyne(SUM, 0.3)
    model, options = ([X, wave], PLUS, TIMES[:2], [SUM]), {"rtol": 1e-6}
    expected = (
        fcs.transient_cumulants(*model, current=signal),
        fcs.distribution(*model, current=SUM),
    )
    monkeypatch.setattr("qutip_fcs._models.driven.building.are_quicker", lambda *_: True)
    found = fcs.transient_cumulants(*model, current=signal, options=options)
    assert found.values == pytest.approx(expected[0].values, abs=1e-6)
    found = fcs.distribution(*model, current=SUM, options=options)
    assert found.probabilities[:, :8] == pytest.approx(expected[1].probabilities[:, :8], abs=1e-6)


def test_entries_that_a_function_hides_in_its_rounding():
    drive, far, c = (
        qutip.qdiags([[1, 0], [1, 0]], [1, -1]),
        qutip.fock_dm(3, 2),
        qutip.projection(3, 0, 1),
    )

    def H(t):
        return 1e12 * wave(t) * far + 1e-3 * drive

    with pytest.warns(fcs.AccuracyWarning, match="list format"):
        fcs.transient_cumulants(H, qutip.basis(3), TIMES, [c], current=c)


def test_the_rounding_of_terms_that_cancel_is_in_the_error():
    H = [[X * 2**27, wave], [-X * 2**27, lambda t: (1 + 2**-27) * wave(t)]]
    found = fcs.transient_cumulants(H, PLUS, TIMES, [d], current=d, options={"rtol": 1e-4})
    assert (abs(found.values - moments([-X, wave], [d], d)) <= found.error).all()
    with pytest.warns(fcs.AccuracyWarning, match="rounding"):
        fcs.transient_cumulants(H, PLUS, TIMES, [d], current=d)
