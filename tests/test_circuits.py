"""Noise events on qutip-qip processors, against QuTiP's own solvers."""

import numpy as np
import pytest
import qutip

from qutip_fcs import ModelError, circuit_events

device = pytest.importorskip("qutip_qip.device")
QubitCircuit = pytest.importorskip("qutip_qip.circuit").QubitCircuit

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning:qutip", "ignore::DeprecationWarning")


def loaded(processor, entangle=True):
    circuit = QubitCircuit(2)
    circuit.add_gate("X", targets=0)
    if entangle:
        circuit.add_gate("CNOT", controls=0, targets=1)
    processor.load_circuit(circuit)
    return processor


def probability_of_none(processor, state, counted):
    """Evolve without the counted gain terms, from one pulse edge to the next."""
    H, c_ops = processor.get_qobjevo(noisy=True)
    L = qutip.liouvillian(H, c_ops) - sum(qutip.sprepost(c_ops[k], c_ops[k].dag()) for k in counted)
    grid = processor.get_full_tlist()
    options = {"normalize_output": False, "atol": 1e-11, "rtol": 1e-9, "nsteps": 10**7}
    options["max_step"] = grid[-1] / 2000
    return qutip.mesolve(L, state.proj(), [0, grid[-1]], options=options).final_state.tr().real


def test_spin_chain():
    processor, state = loaded(device.LinearSpinChain(2, t1=40.0, t2=25.0)), qutip.basis([2, 2])
    total = circuit_events(processor, state, order=3)
    assert total.no_event == pytest.approx(probability_of_none(processor, state, [0, 2]), abs=1e-6)
    assert total.counts @ total.probabilities == pytest.approx(total.cumulants[0], abs=1e-6)
    each = circuit_events(processor, state, events="dephasing", per_qubit=True)
    for qubit, counted in ((0, [1]), (1, [3])):
        expected = probability_of_none(processor, state, counted)
        assert each[qubit].no_event == pytest.approx(expected, abs=1e-6)


def test_superconducting_qubits():
    processor, state = loaded(device.SCQubits(2, t1=5e3, t2=4e3)), qutip.basis([3, 3])
    found = circuit_events(processor, state, events="all", qubits=[1], options={"rtol": 1e-6})
    assert found.no_event == pytest.approx(probability_of_none(processor, state, [2, 3]), abs=1e-6)


def test_a_short_pulse_in_a_long_wait():
    processor = device.Processor(1, t1=1e4)
    processor.add_control(qutip.sigmax(), label="x")
    processor.set_coeffs({"x": np.array([0, np.pi / 2 / 0.01, 0])})
    processor.set_tlist({"x": np.array([0, 6000.0, 6000.01, 1e4])})
    found = circuit_events(processor, qutip.basis(2), options={"rtol": 1e-6})
    assert found.no_event == pytest.approx(np.exp(-0.4), abs=1e-5)


@pytest.mark.parametrize(
    ("processor", "keywords", "message"),
    [
        (lambda: "device", {}, "Processor"),
        (lambda: device.LinearSpinChain(2, t1=9.0), {}, "load_circuit"),
        (lambda: loaded(device.LinearSpinChain(2), False), {}, "no Lindblad noise"),
        (lambda: loaded(device.LinearSpinChain(2, t1=9.0), False), {"events": "dephasing"}, "t2"),
        (lambda: loaded(device.LinearSpinChain(2, t1=9.0), False), {"qubits": [2]}, "`qubits`"),
    ],
)
def test_mistakes(processor, keywords, message):
    with pytest.raises(ModelError, match=message):
        circuit_events(processor(), qutip.basis([2, 2]), **keywords)
