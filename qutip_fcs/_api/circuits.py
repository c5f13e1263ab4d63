"""Counts the noise events of a circuit on a qutip-qip processor."""

from collections.abc import Sequence, Sized
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Literal, overload

import numpy as np
import qutip

from qutip_fcs._inputs.matrices import describe, read
from qutip_fcs._inputs.options import checked_order, integer, one_of
from qutip_fcs._inputs.types import Integer, Options, State
from qutip_fcs._results.circuit_events import CircuitEvents
from qutip_fcs._solving.driven import evolving
from qutip_fcs._statistics.finite_time.cumulants import transient_cumulants
from qutip_fcs._statistics.finite_time.distributions.probabilities import probabilities
from qutip_fcs._support import memory
from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import ModelError
from qutip_fcs._support.qutip_settings import core_settings

# An operator is the identity on a subsystem if it is so to this relative error, above rounding.
_IDENTITY_TOLERANCE = 1e-12

if TYPE_CHECKING:
    from qutip_qip.device import Processor


def _classify(c_op: qutip.QobjEvo, dims: Sequence[int], times: Array) -> tuple[str, set[int]]:
    """Return what kind of event a collapse operator is, and the subsystems that it acts on."""
    matrices = [read(c_op(t), "c_ops").entries for t in times]
    strongest = max(matrices, key=lambda matrix: matrix.largest())
    tensor, subsystems = strongest.dense().reshape((*dims, *dims)), set()
    for subsystem, size in enumerate(dims):
        own = np.moveaxis(tensor, (subsystem, subsystem + len(dims)), (-2, -1))
        deviation = abs(own - own[..., :1, :1] * np.eye(size)).max()
        if deviation > _IDENTITY_TOLERANCE * strongest.largest():
            subsystems.add(subsystem)
    rows, columns = strongest.rows, strongest.columns
    quanta = np.indices(dims).sum(axis=0).ravel()
    if (rows == columns).all():
        return "dephasing", subsystems
    return "relaxation" if (quanta[rows] < quanta[columns]).all() else "other", subsystems


def _subsystems_of_qubits(processor: Any, dims: list[int]) -> list[set[int]] | None:
    """Return the subsystems that hold each qubit of the circuit; None if nothing tells."""
    count = processor.num_qubits or len(dims)
    with suppress(AttributeError, NotImplementedError, TypeError, ValueError):
        # See what changes in the processor when one qubit is flipped.
        ground, *flipped = (
            processor.generate_init_processor_state(qutip.basis([2] * count, levels))
            for levels in np.eye(count + 1, count, -1, int).tolist()
        )
        if ground.dims[0] == dims:
            return [
                {k for k in range(len(dims)) if state.ptrace(k) != ground.ptrace(k)}
                for state in flipped
            ]
    places = list(range(len(dims)))
    if len(dims) <= count:
        return [{k} for k in places]
    from qutip_qip.device.cavityqed import CavityQEDModel

    has_cavity = isinstance(processor.model, CavityQEDModel)
    places = places[1:] if has_cavity else [k for k in places if dims[k] == 2]
    return [{k} for k in places] if len(places) == count else None


def _chosen_qubits(processor: Any, dims: list[int], qubits: Any) -> dict[int, set[int]]:
    """Return the subsystems of each qubit that is asked for."""
    if qubits is not None and not isinstance(qubits, Sequence | np.ndarray):
        raise ModelError(f"`qubits` must be a list, such as [0], got {describe(qubits)}.")
    held = _subsystems_of_qubits(processor, dims)
    if held is None:
        raise ModelError(
            f"`processor` must tell which of its subsystems, of dims {dims}, are its "
            f"{processor.num_qubits} qubit(s). Give it a method `generate_init_processor_state`, "
            f"or set `processor.num_qubits = {len(dims)}` to number all the subsystems."
        )
    asked = range(len(held)) if qubits is None else qubits
    return {q: held[q] for q in (integer(q, "qubits", 0, len(held) - 1) for q in asked)}


def _check_dims(processor: Any, dims: list[int], rho0: Any) -> None:
    """Refuse a state or a list of times that is meant for the circuit's qubits alone."""
    if isinstance(rho0, qutip.Qobj) and not rho0.isoperket and rho0.dims[0] != dims:
        raise ModelError(
            f"`rho0` must have the processor's dims, {dims}, which include any cavity and higher "
            f"levels, got {describe(rho0)}. The ground state is `qutip.basis({dims})`."
        )
    for name in ("t1", "t2"):
        times = getattr(processor, name, None)
        if isinstance(times, Sized) and len(times) != len(dims):
            raise ModelError(
                f"`processor.{name}` must be a number, or list a time or None for each subsystem "
                f"of dims {dims}, any cavity included, got {describe(times)}."
            )


@overload
def circuit_events(
    processor: "Processor",
    rho0: State,
    *,
    events: Literal["relaxation", "dephasing", "all"] = "relaxation",
    qubits: Sequence[int] | None = None,
    per_qubit: Literal[False] = False,
    order: Integer = 2,
    options: Options | None = None,
) -> CircuitEvents: ...
@overload
def circuit_events(
    processor: "Processor",
    rho0: State,
    *,
    events: Literal["relaxation", "dephasing", "all"] = "relaxation",
    qubits: Sequence[int] | None = None,
    per_qubit: Literal[True],
    order: Integer = 2,
    options: Options | None = None,
) -> dict[int, CircuitEvents]: ...
def circuit_events(
    processor: Any,
    rho0: Any,
    *,
    events: str = "relaxation",
    qubits: Sequence[int] | None = None,
    per_qubit: bool = False,
    order: Integer = 2,
    options: Options | None = None,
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
        The initial state, with the processor's own dims: ``[num_levels, 2, 2]`` for
        ``DispersiveCavityQED(2)``.
    events : {"relaxation", "dephasing", "all"}
        Relaxation lowers the levels, and dephasing is diagonal in them.
    qubits : list of int, optional
        Count only the events that act on these qubits, numbered as in the circuit. By default every
        event counts, also one of a cavity, which is no qubit and has no number.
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
    grid, dims = processor.get_full_tlist(), list(map(int, processor.dims))
    if grid is None or not grid[-1] > 0:
        raise ModelError("`processor` must have pulses to run, got none. Call its `load_circuit`.")
    _check_dims(processor, dims, rho0)
    everything = qubits is None and not per_qubit
    chosen = {} if everything else _chosen_qubits(processor, dims, qubits)
    # Random noise is drawn here, once, so that all the results describe the same run.
    with core_settings(auto_tidyup=False):
        H, c_ops = processor.get_qobjevo(noisy=True)
        middles = (grid[1:] + grid[:-1]) / 2
        kinds = [_classify(c, dims, middles[:1] if c.isconstant else middles) for c in c_ops]
    times = np.array([min(grid[0], 0.0), grid[-1]], float)

    def count(selected: set[int]) -> CircuitEvents:
        pairs = [
            (c, float(events in ("all", kind) and bool(selected & acted_on)))
            for c, (kind, acted_on) in zip(c_ops, kinds, strict=True)
        ]
        model = evolving(H, rho0, times, c_ops, pairs, None, options)
        start = model.dynamics, model.state, times
        with memory.explained():
            moments = transient_cumulants(*start, max(order, 2), model.control)
            found = probabilities(*start, model.control, cumulants=moments.values)
        final, values, errors = (
            found.values[-1],
            moments.values[-1, :order],
            moments.errors[-1, :order],
        )
        duration, (counts,) = float(times[1] - times[0]), found.counts
        return CircuitEvents(duration, counts, final, values, errors, float(final[0]))

    if not any(events in ("all", kind) for kind, _ in kinds):
        raise ModelError(
            f"`processor` must have noise that gives {events!r} events, got "
            f"{sorted({kind for kind, _ in kinds}) or 'no Lindblad noise'}. Set its `t1` or `t2`."
        )
    if per_qubit:
        return {qubit: count(subsystems) for qubit, subsystems in chosen.items()}
    return count(set(range(len(dims))) if everything else set().union(*chosen.values()))
