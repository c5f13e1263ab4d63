"""Noise events on qutip-qip processors, against QuTiP's own solvers."""

import numpy as np
import pytest
import qutip

from qutip_fcs import ModelError, circuit_events

device = pytest.importorskip("qutip_qip.device")
QubitCircuit = pytest.importorskip("qutip_qip.circuit").QubitCircuit
Pulse = pytest.importorskip("qutip_qip.pulse").Pulse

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


def on_a_cavity(**noise):
    circuit = QubitCircuit(2)
    circuit.add_gate("X", targets=0)
    processor = device.DispersiveCavityQED(2, num_levels=3, **noise)
    processor.load_circuit(circuit)
    return processor


def test_the_cavity_is_no_qubit():
    processor, state = on_a_cavity(t1=100.0), qutip.basis([3, 2, 2])
    found = circuit_events(processor, state, qubits=[0])
    # The collapse operators are those of the cavity, of qubit 0 and of qubit 1.
    assert found.no_event == pytest.approx(probability_of_none(processor, state, [1]), abs=1e-7)
    # A π pulse keeps the qubit excited for half of its length.
    assert found.cumulants[0] == pytest.approx(found.duration / 2 / 100, rel=2e-3)


class CavityInTheMiddle(device.Processor):
    """Holds the qubits in the opposite order, round a two-level cavity that has a photon."""

    def generate_init_processor_state(self, init_circuit_state):
        return qutip.tensor(init_circuit_state, qutip.basis(2, 1)).permute([1, 2, 0])


def idle(processor):
    """Let the processor wait for a time of 1, with a T1 of k + 1 on subsystem k."""
    processor.t1 = [k + 1.0 for k in range(len(processor.dims))]
    wait = Pulse(qutip.num(processor.dims[0]), [0], np.array([0.0, 1.0]), np.ones(1), "step_func")
    processor.add_pulse(wait)
    return processor, qutip.basis(processor.dims, [1] * len(processor.dims))


@pytest.mark.parametrize(
    ("processor", "subsystems"),
    [
        (lambda: device.LinearSpinChain(2), [0, 1]),
        (lambda: device.CircularSpinChain(3), [0, 1, 2]),
        (lambda: device.SCQubits(2), [0, 1]),
        (lambda: device.OptPulseProcessor(2), [0, 1]),
        (lambda: device.DispersiveCavityQED(2, num_levels=3), [1, 2]),
        (lambda: device.DispersiveCavityQED(1, num_levels=2), [1]),
        (lambda: device.Processor(2, dims=[3, 2]), [0, 1]),
        (lambda: device.Processor(2, dims=[2, 3, 2]), [0, 2]),
        (lambda: device.Processor(model=device.CavityQEDModel(2, num_levels=2)), [1, 2]),
        (lambda: device.ModelProcessor(model=device.CavityQEDModel(1, num_levels=3)), [1]),
        (lambda: CavityInTheMiddle(2, dims=[2, 2, 2]), [2, 0]),
    ],
)
def test_qubits_are_numbered_as_in_the_circuit(processor, subsystems):
    processor, state = idle(processor())
    each = circuit_events(processor, state, per_qubit=True)
    expected = {qubit: np.exp(-1 / (k + 1)) for qubit, k in enumerate(subsystems)}
    assert {qubit: found.no_event for qubit, found in each.items()} == pytest.approx(expected)
    with pytest.raises(ModelError, match=f"from 0 to {len(subsystems) - 1}, got"):
        circuit_events(processor, state, qubits=[len(subsystems)])


def test_the_cavity_counts_unless_qubits_are_chosen():
    processor, state = idle(device.DispersiveCavityQED(2, num_levels=2))
    assert circuit_events(processor, state).no_event == pytest.approx(np.exp(-1 - 1 / 2 - 1 / 3))
    qubits_alone = circuit_events(processor, state, qubits=[0, 1])
    assert qubits_alone.no_event == pytest.approx(np.exp(-1 / 2 - 1 / 3))


def test_qubits_that_cannot_be_told_apart_from_other_subsystems():
    processor, state = idle(device.Processor(1, dims=[3, 3]))
    assert circuit_events(processor, state).no_event == pytest.approx(np.exp(-1 - 1 / 2))
    with pytest.raises(ModelError, match=r"set `processor\.num_qubits = 2`"):
        circuit_events(processor, state, qubits=[0])
    processor.num_qubits = 2
    assert circuit_events(processor, state, qubits=[1]).no_event == pytest.approx(np.exp(-1 / 2))


def test_a_list_of_times_must_include_the_cavity():
    with pytest.raises(ModelError, match=r"`processor\.t1`.*each subsystem of dims \[3, 2, 2\]"):
        circuit_events(on_a_cavity(t1=[9.0, 8.0]), qutip.basis([3, 2, 2]))
    found = circuit_events(on_a_cavity(t1=[None, None, 8.0]), qutip.basis([3, 2, 2]), qubits=[0])
    assert found.no_event == pytest.approx(1)


@pytest.mark.parametrize(
    ("processor", "keywords", "message"),
    [
        (lambda: "device", {}, "Processor"),
        (lambda: device.LinearSpinChain(2, t1=9.0), {}, "load_circuit"),
        (lambda: loaded(device.LinearSpinChain(2), False), {}, "no Lindblad noise"),
        (lambda: loaded(device.LinearSpinChain(2, t1=9.0), False), {"events": "dephasing"}, "t2"),
        (lambda: loaded(device.LinearSpinChain(2, t1=9.0), False), {"qubits": [2]}, "`qubits`"),
        (lambda: on_a_cavity(t1=9.0), {}, r"`rho0`.*`qutip\.basis\(\[3, 2, 2\]\)`"),
        (lambda: loaded(device.SCQubits(2, t1=9.0), False), {}, r"`rho0`.* dims, \[3, 3\]"),
    ],
)
def test_mistakes(processor, keywords, message):
    with pytest.raises(ModelError, match=message):
        circuit_events(processor(), qutip.basis([2, 2]), **keywords)
