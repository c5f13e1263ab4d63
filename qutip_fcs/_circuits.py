"""Counts the noise events of a circuit on a qutip-qip processor."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import qutip

from ._driven import distribution_with_cumulants
from ._driven_results import CircuitEvents
from ._errors import ModelError
from ._model.matrices import describe, read
from ._model.varying import core_settings
from ._options import checked_order, integer, one_of
from ._typing import Array


def _classify(c_op: qutip.QobjEvo, dims: Sequence[int], times: Array) -> tuple[str, set[int]]:
    """Return what kind of event a collapse operator is, and the qubits that it acts on."""
    matrices = [read(c_op(t), "c_ops").entries for t in times]
    strongest = max(matrices, key=lambda matrix: matrix.largest())
    tensor, qubits = strongest.dense().reshape((*dims, *dims)), set()
    for qubit, size in enumerate(dims):
        own = np.moveaxis(tensor, (qubit, qubit + len(dims)), (-2, -1))
        if abs(own - own[..., :1, :1] * np.eye(size)).max() > 1e-12 * strongest.largest():
            qubits.add(qubit)
    rows, columns = strongest.rows, strongest.columns
    quanta = np.indices(dims).sum(axis=0).ravel()
    if (rows == columns).all():
        return "dephasing", qubits
    return "relaxation" if (quanta[rows] < quanta[columns]).all() else "other", qubits


def circuit_events(
    processor: Any,
    rho0: Any,
    *,
    events: str = "relaxation",
    qubits: Sequence[int] | None = None,
    per_qubit: bool = False,
    order: int = 2,
    options: Mapping[str, Any] | None = None,
) -> Any:
    """Count the relaxation or dephasing events while a qutip-qip processor runs its circuit.

    An event is a jump of one of the processor's own collapse operators. Those of T1 lower a
    qubit. Those of T2 are proportional to its number operator, so they happen only in its excited
    states; another unravelling of the same dephasing would count differently.

    Parameters
    ----------
    processor : qutip_qip.device.Processor
        With ``t1``, ``t2`` or other Lindblad noise, and a loaded circuit.
    rho0 : Qobj
        The initial state, with the processor's own dims.
    events : {"relaxation", "dephasing", "all"}
        Relaxation lowers the qubits' levels, and dephasing is diagonal in them.
    qubits : list of int, optional
        Count only the events that act on these. The default is all.
    per_qubit : bool
        If true, count for each qubit on its own.
    order : int
        The highest cumulant.
    options : dict, optional
        As in `transient_cumulants`.

    Returns
    -------
    CircuitEvents, or a dict of them by qubit

    Examples
    --------
    >>> import qutip
    >>> from qutip_qip.circuit import QubitCircuit
    >>> from qutip_qip.device import LinearSpinChain
    >>> circuit = QubitCircuit(1)
    >>> circuit.add_gate("X", targets=0)
    >>> processor = LinearSpinChain(1, t1=100.0)
    >>> _ = processor.load_circuit(circuit)
    >>> round(qutip.fcs.circuit_events(processor, qutip.basis(2, 0)).no_event, 3)
    0.995
    """
    one_of(events, "events", ("relaxation", "dephasing", "all"))
    order = checked_order(order)
    if not hasattr(processor, "get_qobjevo"):
        raise ModelError(f"`processor` must be a qutip-qip Processor, got {describe(processor)}.")
    grid, dims = processor.get_full_tlist(), list(processor.dims)
    if grid is None or not grid[-1] > 0:
        raise ModelError("`processor` must have pulses to run, got none. Call its `load_circuit`.")
    if qubits is not None and not isinstance(qubits, Sequence | np.ndarray):
        raise ModelError(f"`qubits` must be a list, such as [0], got {describe(qubits)}.")
    every = range(len(dims))
    chosen = [integer(q, "qubits", 0, every[-1]) for q in (every if qubits is None else qubits)]
    # Random noise is drawn here, once, so that all the results describe the same run.
    with core_settings(auto_tidyup=False):
        H, c_ops = processor.get_qobjevo(noisy=True)
        middles = (grid[1:] + grid[:-1]) / 2
        kinds = [_classify(c, dims, middles[:1] if c.isconstant else middles) for c in c_ops]
    times = [min(float(grid[0]), 0.0), float(grid[-1])]

    def count(watched: set[int]) -> CircuitEvents:
        pairs = [
            (c, float(events in ("all", kind) and bool(watched & acted_on)))
            for c, (kind, acted_on) in zip(c_ops, kinds, strict=True)
        ]
        found, moments = distribution_with_cumulants(
            H, rho0, times, c_ops, pairs, order, None, options
        )
        final = found.probabilities[-1]
        values = moments.values[-1], moments.error[-1]
        return CircuitEvents(times[1] - times[0], found.counts, final, *values, float(final[0]))

    if not any(events in ("all", kind) for kind, _ in kinds):
        raise ModelError(
            f"`processor` must have noise that gives {events!r} events, got "
            f"{sorted({kind for kind, _ in kinds}) or 'no Lindblad noise'}. Set its `t1` or `t2`."
        )
    return {qubit: count({qubit}) for qubit in chosen} if per_qubit else count(set(chosen))
