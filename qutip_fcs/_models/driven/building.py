"""Joins a driven model and its currents into a `Dynamics` on their sector."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from qutip_fcs._inputs.coefficients.drives import Drives
from qutip_fcs._inputs.current import Current
from qutip_fcs._linalg.operators.operator import Matrix
from qutip_fcs._linalg.propagation.dynamics import Detector, Dynamics, Expanded, Term
from qutip_fcs._models.kind_in_time import KindInTime, telling_times, weight_operators
from qutip_fcs._support.arrays import EPS

from .detection import Currents, Detection
from .maps import Map, Parts
from .model import DrivenModel
from .on_blocks import OnBlocks
from .on_entries import OnEntries


def _is_hermitian(parts: Parts) -> bool:
    pairs = ((matrix, matrix.adjoint()) for matrix, _ in parts)
    return all(a.same_pattern(b) and (a.values == b.values).all() for a, b in pairs)


def _terms(sector: OnBlocks | OnEntries, maps: Sequence[Map], conserving: bool) -> tuple[Term, ...]:
    return tuple(
        Term(operator, one.signals, one.coherent)
        for one in maps
        for operator in sector.operators(one, conserving=conserving)
    )


def _detectors(sector: OnBlocks | OnEntries, detection: Detection) -> Iterator[Detector]:
    terms, (_, weights, efficiency, homodyne) = _terms(sector, detection.maps, False), detection
    if terms and efficiency:
        yield Detector(terms, weights, efficiency**0.5 if homodyne else efficiency, int(homodyne))
    if homodyne:
        half = sp.csr_array(sp.eye_array(sector.layout.size, format="csr") / 2)
        yield Detector((Term(Matrix(half)),), weights, 1.0, 2)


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
    counted = Currents(model, currents, together=together)
    weights = weight_operators(currents, model.args, float(model.times[0]))
    jumps = [(jump, "current") for jump in counted.varying.values()]
    drives.survey([*model.operators, *jumps, *((weight, "weights") for weight in weights)])
    system, c_ops = model.parts(drives)
    for named in jumps:
        drives.entries(*named)
    is_steady = not jumps and all(c.isconstant for c in model.c_ops)
    is_steady &= model.system.isconstant or (not model.system.issuper and _is_hermitian(system))
    start, end = model.times[[0, -1]].tolist()
    times = [(start + end) / 2] if is_steady else telling_times(drives.schedule()).tolist()
    frozen, generator = counted.check(times), model.maps(system, c_ops)
    counted.check_rates(drives, generator, times)
    detections = counted.detections(drives)

    state = None if rho0 is None else model.initial_state(rho0)
    every = [*generator, *(one for detection in detections for one in detection.maps)]
    sector: OnBlocks | OnEntries = (
        OnEntries(every, model.dimension, state)
        if any(one.superoperators for one in every)
        else OnBlocks(every, model.dimension, state, counts_only=counts_only)
    )
    layout, terms = sector.layout, _terms(sector, generator, True)
    detectors = tuple(d for detection in detections for d in _detectors(sector, detection))
    places = np.zeros(model.dimension, np.int64)
    places[layout.states] = np.arange(layout.populations)

    def local(parts: Parts) -> Expanded:
        return [(matrix.sparse()[layout.states][:, layout.states], p) for matrix, p in parts]

    dynamics = Dynamics(
        layout.size,
        layout.populations,
        drives.schedule(),
        terms,
        detectors,
        (places[layout.first], places[layout.second]),
        (lambda: (local(system), list(map(local, c_ops)))) if model.is_lindblad else None,
        sector.matrix_free,
        getattr(frozen, "uncertainty", EPS),
    )
    stats = {"hilbert dimension": model.dimension, "dimension": model.dimension**2}
    is_homodyne = [currents[k].phase is not None for k, _ in counted.varying]
    signals = [
        jump for (jump, _), own in zip(jumps, is_homodyne, strict=True) if own or jump.issuper
    ]
    return KindInTime(
        dynamics,
        None if state is None else layout.pack(state.matrix()),
        lambda x: frozen.write_matrix(layout.unpack(x)),
        stats | {"sector": layout.size},
        [model.system, *(c for c in model.c_ops if c.issuper), *signals, *weights],
        [[c for c in model.c_ops if not c.issuper], *([j] for j, _ in jumps if not j.issuper)],
    )
