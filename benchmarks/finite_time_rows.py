"""The rows of the finite-time benchmark: a model, our call, the baseline and a reference."""

from collections.abc import Callable
from functools import cache, partial
from itertools import pairwise
from typing import Any, NamedTuple

import by_hand
import numpy as np
import qutip
from by_hand import MOMENTS, Model
from qutip import piqs
from scipy.linalg import expm

import qutip_fcs as fcs

QUIET = {"progress_bar": False}
REFERENCE = "vern9", 1e-12
#: A reference by `expm` takes this many steps for each of the baseline's, so it rounds otherwise.
REFERENCE_PARTS = 3


class Target(NamedTuple):
    #: Our time over the baseline's.
    ratio: float
    #: A time that is short enough whatever the ratio.
    seconds: float = 0.0


QUBIT, OSCILLATOR, CONSTANT, CIRCUIT = Target(3), Target(0.7), Target(3, 0.02), Target(3)


class Row(NamedTuple):
    ours: Callable[[], np.ndarray]
    #: "vern7", whose `baseline` takes a tolerance; "expm"; or "mesolve", which counts nothing.
    method: str
    baseline: Callable[..., Any]
    reference: Callable[[], np.ndarray]
    target: Target
    #: Errors of probabilities are absolute. Those of a cumulant are relative to its largest value.
    absolute: bool = False


def _call(function: Callable, model: Model, *where: Any) -> Any:
    H = [model.H, *map(list, model.drives)] if model.drives else model.H
    return function(H, *where, model.c_ops, current=model.c_ops[0], options=QUIET)


def _from_zero(counts: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Index the probabilities by the count."""
    table = np.zeros((*probabilities.shape[:-1], int(counts[-1]) + 1))
    table[..., counts[counts >= 0].astype(int)] = probabilities[..., counts >= 0]
    return table


def _table(result: Any) -> np.ndarray:
    return _from_zero(result.counts, result.probabilities)


def _tight(model: Model, times: Any, blocks: np.ndarray) -> np.ndarray:
    if model.edges:
        return by_hand.piece_by_piece(model, times, blocks)
    return by_hand.integrated(model, times, blocks, *REFERENCE)


def cumulants(model: Model, times: Any, target: Target, method: str = "vern7") -> Row:
    def ours() -> np.ndarray:
        return _call(fcs.transient_cumulants, model, model.state, times).values

    def by_expm(parts: int = 1) -> np.ndarray:
        return by_hand.cumulants(by_hand.moments_by_expm(by_hand.dense(model), times, parts))

    def by_steps(rtol: float) -> np.ndarray:
        return by_hand.cumulants(by_hand.integrated(model, times, MOMENTS, method, rtol))

    if method == "expm":
        return Row(ours, method, by_expm, partial(by_expm, REFERENCE_PARTS), target)
    return Row(
        ours, method, by_steps, lambda: by_hand.cumulants(_tight(model, times, MOMENTS)), target
    )


def distribution(
    model: Model, times: Any, cutoff: int, target: Target, method: str = "vern7"
) -> Row:
    """The baseline keeps `cutoff` counts, which is just enough, and the reference a fifth more."""
    wider = cutoff + cutoff // 5 + 2

    def ours() -> np.ndarray:
        return _table(_call(fcs.distribution, model, model.state, times))

    def by_expm(counts: int = cutoff, parts: int = 1) -> np.ndarray:
        return by_hand.distribution_by_expm(by_hand.dense(model), times, counts, parts)

    def by_steps(rtol: float) -> np.ndarray:
        return by_hand.integrated(model, times, by_hand.next_count(cutoff), method, rtol)

    if method == "expm":
        return Row(ours, method, by_expm, partial(by_expm, wider, REFERENCE_PARTS), target, True)
    return Row(
        ours,
        method,
        by_steps,
        lambda: _tight(model, times, by_hand.next_count(wider)),
        target,
        True,
    )


def floquet(model: Model, period: float, target: Target, periods: int = 0) -> Row:
    """With `periods`, the baseline relaxes for so many, and the reference for half as many more."""
    baseline, reference = (
        by_hand.floquet_by_relaxing(n) if n else by_hand.floquet_by_map
        for n in (periods, periods * 3 // 2)
    )
    return Row(
        lambda: _call(fcs.floquet_cumulants, model, period).values,
        "vern7",
        partial(baseline, model, period, "vern7"),
        partial(reference, model, period, *REFERENCE),
        target,
    )


def qubit(H: Any, drives: list, amplitude: float = 1.0, **hints: Any) -> Model:
    return Model(H, drives, [amplitude * qutip.destroy(2)], qutip.basis(2, 0), **hints)


def _gaussian(t: float) -> float:
    return np.sqrt(np.pi / 8) / 0.05 * np.exp(-0.5 * ((t - 1) / 0.05) ** 2)


def _square(t: float) -> float:
    if 1 <= t < 1.1:
        return 5 * np.pi
    return 0.0


def _train(t: float) -> float:
    """With later pulses, `vern7` stalls at an edge."""
    return 50 * np.pi if 1 <= t % 4.9 < 1.01 else 0.0


def _qubit_rows() -> dict[str, Row]:
    x, n = qutip.sigmax(), qutip.num(2)
    edges = tuple(4.9 * k + edge for k in range(100) for edge in (1, 1.01))
    pulsed = {
        "gaussian": (qubit(0 * n, [(x, _gaussian)], max_step=0.05), np.linspace(0, 15, 31), 6),
        "square": (
            qubit(0 * n, [(x, _square)], max_step=0.05, edges=(1, 1.1)),
            np.linspace(0, 15, 31),
            6,
        ),
        "train": (
            qubit(0 * n, [(x, _train)], max_step=0.005, edges=edges),
            np.linspace(0, 490, 11),
            110,
        ),
        "sweep": (qubit(x / 2, [(n, lambda t: t)], 0.1**0.5), np.linspace(-20, 20, 41), 8),
    }
    rows = {}
    for name, (model, times, cutoff) in pulsed.items():
        rows[f"{name}-cumulants"] = cumulants(model, times, QUBIT)
        rows[f"{name}-distribution"] = distribution(model, times, cutoff, QUBIT)
    carrier = qubit(10 * n, [(x, lambda t: np.cos(10 * t))])
    slow = qubit(n, [(x, lambda t: np.cos(2e-4 * np.pi * t))])
    rows["qubit-floquet"] = floquet(carrier, np.pi / 5, QUBIT)
    rows["slow-qubit-floquet"] = floquet(slow, 1e4, QUBIT)
    return rows


def oscillator(levels: int, damping: float = 0.5) -> Model:
    """A Kerr cavity in the lab frame, with a period of 1. Its drive grows with its cutoff."""
    a = qutip.destroy(levels)
    H = 6 * a.dag() * a + 0.04 / levels * a.dag() ** 2 * a**2
    drive = 0.4 * (damping * levels) ** 0.5 * (a + a.dag()), lambda t: np.cos(2 * np.pi * t)
    return Model(H, [drive], [damping**0.5 * a], qutip.basis(levels))


def _oscillator_rows() -> dict[str, Row]:
    rows = {}
    for levels in (40, 80, 120):
        model, name = oscillator(levels), f"oscillator-{levels}"
        rows[f"{name}-cumulants"] = cumulants(model, np.linspace(0, 5, 11), OSCILLATOR)
        if levels < 120:
            times, cutoff = np.linspace(0, 2, 5), 8 + levels // 10
            rows[f"{name}-distribution"] = distribution(model, times, cutoff, OSCILLATOR)
            rows[f"{name}-floquet"] = floquet(oscillator(levels, 2), 1.0, OSCILLATOR, periods=20)
    return rows


def atom_in_cavity(levels: int, detuning: float) -> Model:
    """A driven cavity with an atom, which has 4 `levels`² unknowns."""
    a, d = qutip.destroy(levels) & qutip.qeye(2), qutip.qeye(levels) & qutip.destroy(2)
    H = detuning * d.dag() * d + a.dag() * d + d.dag() * a + 0.15 * levels**0.5 * (a + a.dag())
    return Model(H, [], [a, 0.1**0.5 * d], qutip.basis([levels, 2], [0, 1]))


def _constant_rows() -> dict[str, Row]:
    """Each has the quicker of the two baselines, for the cumulants and for the distribution."""
    x, n = qutip.sigmax(), qutip.num(2)
    cases = {
        "4-short": (qubit(x, []), 10, 20, "expm", "expm"),
        "4-long": (qubit(x, [], 1 / 32), 5000, 20, "expm", "expm"),
        "4-detuned": (qubit(1000 * n + x, []), 100, 4, "expm", "expm"),
        "100-short": (atom_in_cavity(5, 0), 10, 18, "vern7", "vern7"),
        "100-long": (atom_in_cavity(5, 0), 1000, 110, "expm", "expm"),
        "100-detuned": (atom_in_cavity(5, 1000), 100, 90, "expm", "expm"),
        "400-short": (atom_in_cavity(10, 0), 10, 28, "vern7", "vern7"),
        "400-long": (atom_in_cavity(10, 0), 1000, 0, "vern7", ""),
        "400-detuned": (atom_in_cavity(10, 1000), 20, 44, "vern7", "expm"),
        "1024-short": (atom_in_cavity(16, 0), 10, 40, "vern7", "vern7"),
        "1024-long": (atom_in_cavity(16, 0), 1000, 0, "vern7", ""),
        "1024-detuned": (atom_in_cavity(16, 1000), 20, 0, "vern7", ""),
    }
    rows = {}
    for name, (model, span, cutoff, first, second) in cases.items():
        times = np.linspace(0, span, 11)
        rows[f"constant-{name}-cumulants"] = cumulants(model, times, CONSTANT, first)
        if cutoff:
            row = distribution(model, times, cutoff, CONSTANT, second)
            rows[f"constant-{name}-distribution"] = row
    return rows


def _burst_rows(atoms: int) -> dict[str, Row]:
    times = np.linspace(0, 10 / atoms, 1001)

    @cache
    def inputs() -> tuple:
        return piqs.Dicke(atoms, collective_emission=1), piqs.excited(atoms), piqs.jspin(atoms, "-")

    def ours(function: Callable) -> Any:
        system, state, jump = inputs()
        return function(system, state, times, current=jump, options=QUIET)

    def moments(parts: int = 1) -> np.ndarray:
        return by_hand.cumulants(by_hand.moments_by_expm(by_hand.dicke_ladder(atoms), times, parts))

    def counts(parts: int = 1) -> np.ndarray:
        return by_hand.distribution_by_expm(by_hand.dicke_ladder(atoms), times, atoms + 1, parts)

    def row(call: Callable, baseline: Callable, absolute: bool) -> Row:
        return Row(call, "expm", baseline, partial(baseline, REFERENCE_PARTS), CONSTANT, absolute)

    return {
        f"burst-{atoms}-cumulants": row(
            lambda: ours(fcs.transient_cumulants).values, moments, False
        ),
        f"burst-{atoms}-distribution": row(lambda: _table(ours(fcs.distribution)), counts, True),
    }


def _readout() -> Row:
    """A qubit that scatters 1e4 photons if it is excited and a fifth of that if not, and decays."""
    scattering = qutip.qdiags([2e3**0.5, 100.0], 0)
    state = (qutip.basis(2, 0) + qutip.basis(2, 1)).unit()
    model = Model(0 * scattering, [], [scattering, 0.1**0.5 * qutip.destroy(2)], state)
    return distribution(model, np.array([0.0, 1.0]), 10_800, CONSTANT, "expm")


@cache
def _bell_processor(levels: int = 10) -> tuple[Any, qutip.Qobj]:
    from qutip_qip.circuit import QubitCircuit
    from qutip_qip.device import DispersiveCavityQED

    circuit, processor = QubitCircuit(2), DispersiveCavityQED(2, levels, t1=5e4)
    circuit.add_gate("SNOT", targets=0)
    circuit.add_gate("CNOT", controls=0, targets=1)
    processor.load_circuit(circuit)
    return processor, qutip.basis(processor.dims)


def _bell() -> Row:
    def ours() -> np.ndarray:
        return _table(fcs.circuit_events(*_bell_processor(), options=QUIET))

    def state_alone() -> Any:
        processor, state = _bell_processor()
        H, c_ops = processor.get_qobjevo(noisy=True)
        return qutip.mesolve(H, state, processor.get_full_tlist(), c_ops, options={"nsteps": 10**9})

    def reference() -> np.ndarray:
        """The pulses are steps, and bring in four quanta at most, so five levels are exact."""
        processor, state = _bell_processor(5)
        H, c_ops = processor.get_qobjevo(noisy=True)
        J = sum(qutip.to_super(c(0)) for c in c_ops).full()
        factors = np.expm1(-2j * np.pi * np.fft.rfftfreq(7))[:, None, None]
        x = state.proj().full().reshape(-1, 1)
        for start, end in pairwise(processor.get_full_tlist()):
            L = qutip.liouvillian(H((start + end) / 2), [c(0) for c in c_ops]).full()
            x = expm((end - start) * (L + factors * J)) @ x
        return np.fft.irfft(x[..., 0] @ np.eye(state.shape[0]).ravel(), 7)

    return Row(ours, "mesolve", state_alone, reference, CIRCUIT, True)


def all_rows() -> dict[str, Row]:
    rows = _qubit_rows() | _oscillator_rows() | _constant_rows()
    rows |= _burst_rows(20) | _burst_rows(100)
    return rows | {"readout-distribution": _readout(), "bell-circuit": _bell()}
