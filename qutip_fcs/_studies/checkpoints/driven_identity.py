"""What identifies a periodic `Problem` in a checkpoint. All of it is part of the file format."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import qutip
import scipy.sparse as sp

from qutip_fcs._inputs.coefficients.drives import as_operator
from qutip_fcs._inputs.current import Current, functions_of
from qutip_fcs._inputs.matrices import Entries, qobj_matrix
from qutip_fcs._inputs.process import Process
from qutip_fcs._models.counted import Counted
from qutip_fcs._models.driven.dicke import DrivenDicke
from qutip_fcs._models.driven.model import EXACT, DrivenModel
from qutip_fcs._support.errors import collected_warnings
from qutip_fcs._support.qutip_settings import core_settings

from .pulses import OPERATOR_SAMPLES, SAMPLES, find_features, projection

# The samples are offset by this share of a step, to keep off the edges of a square drive.
_OFFSET = 0.6180339887498949
# `linear_map` tests the map for linearity, which needs a tolerance above rounding.
_LINEARITY = 1e-12


class Identity(NamedTuple):
    matrices: list[Entries]
    #: Counting terms, or a dict of them, whose jumps only identify them.
    checked: Any
    #: The edges and heights of pulses, which even samples can miss.
    pulses: list[Any]


def _compressed(qobj: qutip.Qobj) -> qutip.Qobj:
    """Convert to CSR; QuTiP's own conversion drops small entries."""
    return qutip.Qobj(sp.csr_matrix(qobj_matrix(qobj)), dims=qobj._dims, superrep=qobj.superrep)


def _samples(operator: qutip.QobjEvo, period: float) -> list[Entries]:
    """Return its own matrices, and diagonal ones with samples of its functions."""

    def sampled(function: Callable[[float], complex], count: int) -> Entries:
        index = np.arange(count, dtype=np.int64)
        times = ((index + _OFFSET) * (period / count)).tolist()
        return Entries(index, index, np.array(list(map(function, times)), complex), count)

    constant, found = sp.csr_array(operator.shape, dtype=complex), []
    for term in operator.to_list():
        if isinstance(term, qutip.Qobj):
            constant += sp.csr_array(qobj_matrix(term))
        elif isinstance(term[0], qutip.Qobj):
            found += [Entries.of(sp.csr_array(qobj_matrix(term[0]))), sampled(term[1], SAMPLES)]
        else:
            return [Entries.of(0 * constant), sampled(projection(operator), OPERATOR_SAMPLES)]
    return [Entries.of(constant), *found]


def _terms(jumps: list[qutip.QobjEvo], current: Current, period: float) -> list[Counted]:
    with core_settings(atol=_LINEARITY, rtol=_LINEARITY):
        jumps = [jump.linear_map(_compressed) for jump in jumps]
    if current.phase is not None:
        c = jumps[0] * np.exp(-1j * current.phase)
        signal = _samples(qutip.spre(c) + qutip.spost(c.dag()), period)
        return [
            Counted(signal, float(current.weights[0]), float(current.efficiency[0]), homodyne=True)
        ]
    groups: dict[tuple[float, float], list[qutip.QobjEvo]] = {}
    for jump, *key in zip(jumps, current.weights, current.efficiency, strict=True):
        if all(key):
            gain = jump if jump.issuper else qutip.sprepost(jump, jump.dag())
            groups.setdefault((float(key[0]), float(key[1])), []).append(gain)
    return [Counted(_samples(sum(g[1:], g[0]), period), *key) for key, g in groups.items()]


def _weights(model: DrivenModel, current: Current) -> Iterator[Counted]:
    """Yield the samples of each weight that is a function, with their signs and its position."""
    for position, function in enumerate(functions_of(current), 1):
        if function is not None:
            operator = as_operator(function, model.args, 0.0, "weights")
            yield Counted(_samples(operator, float(model.times[-1])), position, 1.0, homodyne=True)


def identity_of(model: DrivenModel, currents: Current | dict[Any, Current]) -> Identity:
    period, operators = float(model.times[-1]), [model.system, *model.c_ops]

    def counted(current: Current) -> list[Counted]:
        given = [jump for jump in current.jumps if not isinstance(jump, Process)]
        jumps = [model.read(jump, "current") for jump in given]
        is_plain = current.phase is None or current.weights[0] == 1
        if isinstance(model, DrivenDicke) and is_plain and all(jump.isconstant for jump in jumps):
            plain = Current(list(current.jumps), current.weights, current.efficiency)
            plain.phase = current.phase
            with collected_warnings():
                return model.dissipative.read_current(plain) + list(_weights(model, current))
        operators.extend(jumps)
        # A process is known by its rate, which the model's own matrices hold.
        each = (
            qutip.QobjEvo(qutip.qeye(model.space))
            if isinstance(j, Process)
            else model.read(j, "current")
            for j in current.jumps
        )
        return _terms(list(each), current, period) + list(_weights(model, current))

    with core_settings(auto_tidyup=False, **EXACT):
        matrices = [Entries.of(np.diag([0.0, period]))]
        matrices += [matrix for operator in operators for matrix in _samples(operator, period)]
        matrices += model.dissipative.matrices() if isinstance(model, DrivenDicke) else []
        checked = (
            {k: counted(one) for k, one in currents.items()}
            if isinstance(currents, dict)
            else counted(currents)
        )
        features = find_features(operators, model.times)
        centres = features.pulses.mean(axis=1).tolist()
        heights = [list(map(projection(operator), centres)) for operator in operators]
    return Identity(matrices, checked, [*(part.tolist() for part in features), heights])
