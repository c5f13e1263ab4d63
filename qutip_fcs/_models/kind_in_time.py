"""What every kind of model shares at finite times."""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from typing import Any, NamedTuple

import numpy as np
import qutip
import scipy.sparse as sp

from qutip_fcs._inputs.coefficients.drives import Drives, as_operator
from qutip_fcs._inputs.current import Current, functions_of, without_functions
from qutip_fcs._inputs.types import TimeFunction
from qutip_fcs._linalg.propagation.dynamics import Dynamics, Weight
from qutip_fcs._linalg.propagation.schedule import Schedule
from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import ModelError, collected_warnings

from .counted import Counted
from .protocol import Model

#: Counting terms, and their weight in each of the currents.
Timed = tuple[Counted, tuple[Weight, ...]]

# Irrational shares of a span, which miss the zeros and the edges of a drive.
_SHARES = (np.arange(1, 6) * 0.6180339887498949) % 1
# A model is checked at the extremes of about this many signals, in pieces above this share of time.
_CHECKED_SIGNALS, _SLIVER = 8, 1e-13


class KindInTime(NamedTuple):
    dynamics: Dynamics
    #: None if no initial state was given. Then every unknown is kept.
    state: Array | None
    #: Turns a vector on the sector into a state in the user's form.
    written: Callable[[Array], Any]
    stats: dict[str, Any]
    #: All that may depend on time, with each weight as an operator on one state.
    operators: list[qutip.QobjEvo]
    #: Further operators, in groups of which only the sum of c X c† matters.
    jumps: Sequence[Sequence[qutip.QobjEvo]] = ()


def telling_times(schedule: Schedule) -> Array:
    """Return times at which to check a model: a few of any, and the extremes of its signals."""
    (start, end), edges = schedule.span, schedule.edges
    # A sliver between two switches at nearly one time belongs to neither side.
    (pieces,) = (np.diff(edges) > _SLIVER * (end - start)).nonzero()
    times = (edges[pieces, None] + np.diff(edges)[pieces, None] * _SHARES).ravel()
    values = schedule.within(pieces[:, None], _SHARES[None]).reshape(len(times), -1)
    chosen = values[:, :: max(schedule.signals // _CHECKED_SIGNALS, 1)]
    extremes = np.unique(np.append(chosen.argmax(axis=0), chosen.argmin(axis=0)))
    return np.append(start + (end - start) * _SHARES, times[extremes])


def narrow_indices(matrix: Any) -> sp.csr_array:
    """Return a sorted real copy, with no stored zeros and the 32-bit indices of the kernels."""
    matrix = sp.csr_array(matrix)
    index = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    narrow = sp.csr_array((np.array(matrix.data, float), *index), shape=matrix.shape)
    narrow.eliminate_zeros()
    narrow.sort_indices()
    return narrow


def timed_weight(number: float, function: TimeFunction | None, drives: Drives, args: Any) -> Weight:
    if function is None:
        return Weight(float(number))
    factor, signals = drives.weight(function, args, "weights")
    return Weight(float(number) * factor, signals)


def weight_operators(currents: Sequence[Current], args: Any, start: float) -> list[qutip.QobjEvo]:
    functions = [f for current in currents for f in current.functions if f is not None]
    return [as_operator(function, args, start, "weights") for function in functions]


def _by_function(current: Current) -> Iterator[tuple[TimeFunction | None, Current]]:
    """Yield each function of a current, with the constant current that it multiplies."""
    functions = functions_of(current)
    for function in {id(f): f for f in functions}.values():
        kept = [k for k, other in enumerate(functions) if other is function]
        part = copy(current)
        part.jumps, part.functions = tuple(current.jumps[k] for k in kept), ()
        part.weights, part.efficiency = current.weights[kept], current.efficiency[kept]
        yield function, part


def timed_groups(
    model: Model, currents: Sequence[Current], drives: Drives, args: Any, *, together: bool
) -> list[Timed]:
    """Check constant jumps, whose weights may depend on time, against a constant model."""
    if together and len(currents) > 1:
        if any(current.functions for current in currents):
            raise ModelError(
                f"The weights of `currents` must be numbers if they are measured together in "
                f"{model.name}, got a function of time. Count each current by itself."
            )
        return [(group, tuple(map(Weight, each))) for group, each in model.shared(currents)]
    found: list[Timed] = []
    for position, current in enumerate(currents):
        whole = model.read_current(without_functions(current))
        for function, part in _by_function(current):
            unit = timed_weight(1.0, function, drives, args)
            with collected_warnings():
                groups = model.read_current(part) if current.functions else whole
            for group in groups:
                weights = [Weight(0.0)] * len(currents)
                weights[position] = unit._replace(scale=unit.scale * group.weight)
                found.append((group, tuple(weights)))
    return found
