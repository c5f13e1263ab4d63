"""`circuit_events` of random circuits, against exponentials between the edges of their pulses."""

from itertools import pairwise

import numpy as np
import pytest
import qutip
from tilted_steps import ORDER

import qutip_fcs as fcs

from .driven import Driven
from .timed_columns import against_probabilities

device = pytest.importorskip("qutip_qip.device")
QubitCircuit = pytest.importorskip("qutip_qip.circuit").QubitCircuit

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning:qutip", "ignore::DeprecationWarning")


def random_processor(seed):
    rng, circuit = np.random.default_rng(seed), QubitCircuit(2)
    for qubit in (0, 1):
        circuit.add_gate(str(rng.choice(["RX", "RY"])), qubit, arg_value=rng.uniform(0.5, 3))
    circuit.add_gate("CNOT", controls=seed % 2, targets=1 - seed % 2)
    if seed % 3 == 2:
        processor = device.DispersiveCavityQED(2, 2, t1=10 ** rng.uniform(3.5, 6))
    else:
        t1 = 10 ** rng.uniform(1, 6)
        processor = device.LinearSpinChain(2, t1=t1, t2=t1 * rng.uniform(0.3, 1.9))
    processor.load_circuit(circuit)
    return processor


@pytest.mark.parametrize(
    "seed", [pytest.param(k, marks=[pytest.mark.long] * (k > 0)) for k in range(6)]
)
def test_cell(seed):
    processor, current = random_processor(seed), (1.0, 0.0, 0.0, 0.0)
    H, c_ops = processor.get_qobjevo(noisy=True)
    edges = processor.get_full_tlist()
    pieces = [
        (H((start + end) / 2).full(), lambda t, start=start, end=end: (start <= t) & (t < end))
        for start, end in pairwise(edges)
    ]
    times, jumps = np.array([0, edges[-1]]), [c(0).full() for c in c_ops]
    oracle = Driven(pieces, jumps, 0, times, edges, forward=range(len(jumps))).oracle(False)
    found = fcs.circuit_events(processor, qutip.basis(processor.dims), events="all", order=ORDER)
    true, radii = (x[-1] for x in oracle.cumulants(current, times))
    assert (abs(found.cumulants - true) <= found.error + radii).all()
    table = np.array([found.counts == 0, found.probabilities])
    table, truth = against_probabilities(oracle, [current], times, [found.counts], table)
    assert abs(table - truth.values).max() <= 1e-8
