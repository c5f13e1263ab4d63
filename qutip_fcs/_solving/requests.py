"""Checks what the user asks of a model, and puts it in the terms of the statistics."""

import math
from collections.abc import Mapping, Sequence
from copy import copy
from typing import Any

import numpy as np

from qutip_fcs._inputs.current import Current, as_current, as_currents, channels
from qutip_fcs._inputs.matrices import describe
from qutip_fcs._inputs.options import MAX_ORDER, integer
from qutip_fcs._models.counted import Counted
from qutip_fcs._models.protocol import Model
from qutip_fcs._models.unscaled import fitted
from qutip_fcs._statistics.counters import Counter
from qutip_fcs._statistics.stationary.cumulants import cumulants
from qutip_fcs._support import memory
from qutip_fcs._support.errors import ModelError

from .prepared import Prepared

# The most combinations of orders that a joint cumulant may run through.
_MOST_STATES = 2000


def check_currents(model: Model, current: Any) -> list[Counted] | dict[Any, list[Counted]]:
    """Check a current, or a dict of them, against the model."""
    if current is None:
        raise ModelError(
            "`current` must say which jumps to count, got None. Pass one of the collapse "
            "operators, or a list of (jump, weight) pairs."
        )
    currents = as_currents(current)
    if isinstance(currents, dict):
        return {name: model.read_current(one) for name, one in currents.items()}
    return model.read_current(currents)


def all_counted(checked: list[Counted] | dict[Any, list[Counted]]) -> list[Counted]:
    return [c for one in checked.values() for c in one] if isinstance(checked, dict) else checked


def solve_cumulants(prepared: Prepared, checked: Any, order: int, kind: str, began: float) -> Any:
    """Compute the cumulants of checked currents; `began` is when their run time starts."""
    if isinstance(checked, dict):
        prepared.jumps(all_counted(checked))
        return {n: solve_cumulants(prepared, c, order, kind, began) for n, c in checked.items()}
    counters = _counters(prepared, [(group, (group.weight,)) for group in checked])
    _require_states(prepared, order)
    return prepared.result(cumulants(prepared.drazin, counters, order, kind), kind, began)


def _counters(
    prepared: Prepared, groups: Sequence[tuple[Counted, tuple[float, ...]]]
) -> list[Counter]:
    jumps = prepared.jumps([group for group, _ in groups])
    return [
        Counter(jump, weights, group.efficiency, group.homodyne)
        for jump, (group, weights) in zip(jumps, groups, strict=True)
    ]


def counters_of_each(prepared: Prepared, *currents: Any) -> list[list[Counter]]:
    """Return the detectors of separate currents, all on one sector."""
    checked = [check_currents(prepared.model, current) for current in currents]
    lists = [groups for groups in checked if isinstance(groups, list)]
    if len(lists) < len(checked):
        raise ModelError(
            "`current` must be a single current here, got a dict. Pass one of its values."
        )
    if len(lists) > 1:
        prepared.jumps([group for groups in lists for group in groups])
    return [_counters(prepared, [(g, (g.weight,)) for g in groups]) for groups in lists]


def counters_at_any_rate(prepared: Prepared, current: Any) -> list[Counter]:
    """Return the detectors of a current whose overall rate cancels, and so may be left out."""
    if current is None or isinstance(current, Mapping) or as_current(current).phase is not None:
        return counters_of_each(prepared, current)[0]
    groups = prepared.model.counted(fitted(prepared.model, channels(as_current(current))))
    # The unit of the weights cancels too, and a power of 2 rounds nothing.
    exponent = math.frexp(max((abs(group.weight) for group in groups), default=1.0))[1]
    return _counters(prepared, [(g, (math.ldexp(g.weight, -exponent),)) for g in groups])


def unweighted(current: Any) -> Any:
    """Return a current with every weight 1, so that a jump of weight 0 is still detected."""
    if current is None or isinstance(current, Mapping) or as_current(current).phase is not None:
        return current
    plain = copy(as_current(current))
    plain.weights = np.ones_like(plain.weights)
    return plain


def joint_counters(prepared: Prepared, currents: Any) -> tuple[list[Counter], int]:
    """Return the detectors of currents that are measured together, and how many currents."""
    items = list(currents.values()) if isinstance(currents, Mapping) else currents
    if not isinstance(items, list | tuple) or not items:
        raise ModelError(
            f"`currents` must be a non-empty list or dict of currents, got {describe(currents)}."
        )
    each: list[Current] = [as_current(item) for item in items]
    return _counters(prepared, prepared.model.shared(each)), len(each)


def checked_orders(prepared: Prepared, orders: Any, count: int) -> tuple[int, ...]:
    if (
        not isinstance(orders, Sequence | np.ndarray)
        or np.ndim(orders) != 1
        or len(orders) != count
    ):
        raise ModelError(
            f"`orders` must have one integer for each of {count} currents, got {describe(orders)}."
        )
    checked = tuple(integer(n, "orders", 0, MAX_ORDER) for n in orders)
    states = math.prod(n + 1 for n in checked)
    if not 1 <= sum(checked) <= MAX_ORDER or states > _MOST_STATES:
        raise ModelError(
            f"`orders` must add up to between 1 and {MAX_ORDER}, with a product of (order + 1) of "
            f"at most {_MOST_STATES}, got {checked}."
        )
    _require_states(prepared, states)
    return checked


def drazin_of(prepared: Prepared, operand: Any, return_error: bool) -> Any:
    """Apply the Drazin inverse to the user's operand, and answer in the same form."""
    model = prepared.model
    matrix, error = prepared.apply_drazin(model.read_matrix(operand, "X", unit=False))
    result = model.shaped_like(model.write_matrix(matrix), operand)
    return (result, np.full(result.shape, error)) if return_error else result


def _require_states(prepared: Prepared, count: int) -> None:
    size = prepared.generator.size
    what = f"a recursion through {count} states of {size:,} unknowns"
    memory.require(48.0 * size * (count + 3), what, "Ask for a lower order.")
