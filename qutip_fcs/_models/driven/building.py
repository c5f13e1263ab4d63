"""Joins a driven model and its currents into a `Dynamics` on their sector."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from qutip_fcs._inputs.coefficients.drives import Drives, Named
from qutip_fcs._inputs.current import Current
from qutip_fcs._inputs.matrices import Entries
from qutip_fcs._linalg.operators.operator import Matrix
from qutip_fcs._linalg.propagation.dynamics import Detector, Dynamics, Expanded, Term
from qutip_fcs._models.kind_in_time import KindInTime, telling_times, weight_operators
from qutip_fcs._models.sector.layout import Layout
from qutip_fcs._support.arrays import EPS, Array

from .as_products import Products, are_quicker, whole_layout
from .detection import Currents, Detection
from .maps import Map, Parts, commutator
from .model import DrivenModel
from .on_blocks import OnBlocks
from .on_entries import OnEntries


def _is_hermitian(parts: Parts) -> bool:
    pairs = ((matrix, matrix.adjoint()) for matrix, _ in parts)
    return all(a.same_pattern(b) and (a.values == b.values).all() for a, b in pairs)


class _Restricted(NamedTuple):
    layout: Layout
    #: Those of the generator, and then those of each detection.
    terms: list[tuple[Term, ...]]
    matrix_free: bool


def _on_sector(
    groups: Sequence[Sequence[Map]], dimension: int, state: Entries | None, counts_only: bool
) -> _Restricted:
    every = [one for maps in groups for one in maps]
    sector: OnBlocks | OnEntries = (
        OnEntries(every, dimension, state)
        if any(one.superoperators for one in every)
        else OnBlocks(every, dimension, state, counts_only=counts_only)
    )
    terms = [
        tuple(
            Term(operator, one.signals, one.coherent)
            for one in maps
            for operator in sector.operators(one, conserving=not number)
        )
        for number, maps in enumerate(groups)
    ]
    return _Restricted(sector.layout, terms, sector.matrix_free)


def _as_products(
    system: Parts,
    c_ops: Sequence[Parts],
    detections: Sequence[Detection],
    layout: Layout,
    typical: Array,
) -> _Restricted:
    drift = [(one.drifts[0], one.signals) for one in commutator(system)]
    operators = [Products(layout, drift, c_ops, typical, dissipates=True)]
    for detection in detections:
        drift, jumps = (
            (list(detection.operators[0]), []) if detection.homodyne else ([], detection.operators)
        )
        operators.append(Products(layout, drift, jumps, typical, dissipates=False))
    return _Restricted(layout, [(Term(operator),) for operator in operators], True)


def _detectors(terms: tuple[Term, ...], detection: Detection, size: int) -> Iterator[Detector]:
    *_, weights, efficiency, homodyne = detection
    if terms and efficiency:
        yield Detector(terms, weights, efficiency**0.5 if homodyne else efficiency, int(homodyne))
    if homodyne:
        half = sp.csr_array(sp.eye_array(size, format="csr") / 2)
        yield Detector((Term(Matrix(half)),), weights, 1.0, 2)


def _times_to_check(
    model: DrivenModel, system: Parts, jumps: Sequence[Named], drives: Drives
) -> list[float]:
    """One is enough if only a Hamiltonian varies, and each of its parts is Hermitian."""
    is_steady = not jumps and all(c.isconstant for c in model.c_ops)
    if is_steady and (
        model.system.isconstant or (not model.system.issuper and _is_hermitian(system))
    ):
        return [float(model.times[0] + model.times[-1]) / 2]
    return list(map(float, telling_times(drives.schedule())))


def built(
    model: DrivenModel,
    rho0: Any,
    currents: Sequence[Current],
    drives: Drives,
    *,
    together: bool = False,
    counts_only: bool = False,
) -> KindInTime:
    """Keep what `rho0` reaches, if it is given; if `counts_only`, only what the counts need."""
    counted, d = Currents(model, currents, together=together), model.dimension
    weights, jumps = weight_operators(currents, model.args, float(model.times[0])), counted.named()
    drives.survey([*model.named(), *jumps, *(Named(weight, "weights") for weight in weights)])
    system, c_ops = model.parts(drives)
    varying = [drives.entries(*named) for named in jumps]
    times = _times_to_check(model, system, jumps, drives)
    frozen, detections = counted.check(times), counted.detections(drives)
    state, schedule = None if rho0 is None else model.initial_state(rho0), drives.schedule()

    has_operators = model.is_lindblad and not any(one.superoperators for one in detections)
    # Only the sector can single out one of several periodic states.
    if has_operators and (counts_only or state is None) and are_quicker(system, c_ops + varying, d):
        found = _as_products(
            system, c_ops, detections, whole_layout(d), schedule.bounds.max(axis=0)
        )
    else:
        generator = model.maps(system, c_ops)
        if not model.is_lindblad:
            counted.check_rates(drives, generator, times)
        found = _on_sector([generator, *(one.maps() for one in detections)], d, state, counts_only)
    layout, (terms, *counting), matrix_free = found
    places = np.zeros(d, np.int64)
    places[layout.states] = np.arange(layout.populations)

    def local(parts: Parts) -> Expanded:
        return [(matrix.sparse()[layout.states][:, layout.states], p) for matrix, p in parts]

    pairs = zip(counting, detections, strict=True)
    dynamics = Dynamics(
        layout.size,
        layout.populations,
        schedule,
        terms,
        tuple(detector for pair in pairs for detector in _detectors(*pair, layout.size)),
        (places[layout.first], places[layout.second]),
        (lambda: (local(system), list(map(local, c_ops)))) if model.is_lindblad else None,
        matrix_free,
        getattr(frozen, "uncertainty", EPS),
    )
    whole = [named.operator for named in (*model.named(), *jumps) if not named.any_phase]
    uncounted = [c for c in model.c_ops if not c.issuper]
    return KindInTime(
        dynamics,
        None if state is None else layout.pack(state.matrix()),
        lambda x: frozen.write_matrix(layout.unpack(x)),
        {"hilbert dimension": d, "dimension": d**2, "sector": layout.size},
        whole + weights,
        [uncounted, *([named.operator] for named in jumps if named.any_phase)],
    )
