"""Checks what the user asks of a model, and puts it in the terms of the statistics."""

import math
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from functools import partial
from typing import Any

import numpy as np

from qutip_fcs._inputs.current import Current, as_current, as_currents, channels
from qutip_fcs._inputs.matrices import describe
from qutip_fcs._inputs.options import MAX_ORDER, integer
from qutip_fcs._linalg.steady_state.drazin import Drazin
from qutip_fcs._models.baths.model import BathModel
from qutip_fcs._models.counted import Counted, Weighted
from qutip_fcs._models.hierarchy.model import HierarchyModel
from qutip_fcs._models.hierarchy.tags import refuse_tags
from qutip_fcs._models.protocol import Model
from qutip_fcs._models.unscaled import fitted
from qutip_fcs._statistics.counters import Counter
from qutip_fcs._statistics.stationary.cumulants import covariance, cumulants, joint
from qutip_fcs._statistics.stationary.spectra import cross_spectrum
from qutip_fcs._statistics.tolerance import Estimated
from qutip_fcs._support import memory
from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import ModelError

from . import bath_checks, hierarchy_statistics
from .prepared import Prepared

# The most combinations of orders that a joint cumulant may run through. Each needs a solve, and the
# terms of the recursion grow as the square of their number.
_MOST_STATES = 2000
# The recursion keeps each state in double-double precision, with its correction and its source.
_BYTES_PER_UNKNOWN = 48.0


def _refuse_tags(model: Model, current: Any) -> None:
    if isinstance(model, HierarchyModel | BathModel):
        refuse_tags(current)


def refuse_no_current(current: Any) -> None:
    if current is None:
        raise ModelError(
            "`current` must say which jumps to count, got None. Pass one of the collapse "
            "operators, or a list of (jump, weight) pairs."
        )


def check_currents(model: Model, current: Any) -> list[Counted] | dict[Any, list[Counted]]:
    """Check a current, or a dict of them, against the model."""
    _refuse_tags(model, current)
    refuse_no_current(current)
    currents = as_currents(current)
    if isinstance(currents, dict):
        return {name: model.read_current(one) for name, one in currents.items()}
    return model.read_current(currents)


def all_counted(checked: list[Counted] | dict[Any, list[Counted]]) -> list[Counted]:
    return [c for one in checked.values() for c in one] if isinstance(checked, dict) else checked


def solve_cumulants(prepared: Prepared, checked: Any, order: int, kind: str, began: float) -> Any:
    """Compute the cumulants of checked currents; `began` is when their run time starts."""
    if isinstance(prepared.model, HierarchyModel):
        _require_states(prepared, order)
        return hierarchy_statistics.solve_cumulants(prepared, checked, order, kind, began)
    if isinstance(checked, dict):
        prepared.jumps(all_counted(checked))
        return {n: solve_cumulants(prepared, c, order, kind, began) for n, c in checked.items()}
    counters = _counters(prepared, [(group, (group.weight,)) for group in checked])
    _require_states(prepared, order)
    found = cumulants(prepared.drazin, counters, order, kind)
    if kind == "ordinary" and isinstance(prepared.model, BathModel):
        statistic, own = partial(_cumulants_alone, order), Estimated(*found[:2])
        bath_checks.check_statistic(
            prepared, "cumulants", statistic, np.arange(1, order + 1), own, counters
        )
    return prepared.result(found, kind, began)


def _cumulants_alone(order: int, drazin: Drazin, counters: list[Counter]) -> Estimated:
    return Estimated(*cumulants(drazin, counters, order, "ordinary")[:2])


def solve_curve(
    prepared: Prepared, statistic: Callable[..., Estimated], counters: list[Counter], points: Array
) -> Estimated:
    """Compute a statistic of one current at some points. Its name says how to test it."""

    def at_points(drazin: Drazin, own: list[Counter]) -> Estimated:
        return statistic(drazin, own, points)

    found = at_points(prepared.drazin, counters)
    bath_checks.check_statistic(prepared, statistic.__name__, at_points, points, found, counters)
    return found


def solve_covariance(prepared: Prepared, currents: Any) -> Estimated:
    groups, count = _shared(prepared, currents)
    if isinstance(prepared.model, HierarchyModel):
        return hierarchy_statistics.solve_covariance(prepared, groups, count)
    counters = _counters(prepared, groups)
    return covariance(prepared.drazin, counters, count)


def solve_joint_cumulant(prepared: Prepared, currents: Any, orders: Any) -> tuple[float, float]:
    groups, count = _shared(prepared, currents)
    wanted = _checked_orders(prepared, orders, count)
    if isinstance(prepared.model, HierarchyModel):
        values, errors = hierarchy_statistics.solve_joint_cumulant(prepared, groups, wanted)
    else:
        counters = _counters(prepared, groups)
        values, errors, _ = joint(prepared.drazin, counters, [wanted])
    return float(values[0]), float(errors[0])


def solve_spectrum(prepared: Prepared, current: Any, frequencies: Array) -> Estimated:
    groups = [(group, (group.weight,)) for group in _single(prepared.model, current)]
    values, errors = _spectra(prepared, groups, 1, frequencies)
    return Estimated(values[0, 0].real.copy(), errors[0, 0])


def solve_cross_spectrum(prepared: Prepared, currents: Any, frequencies: Array) -> Estimated:
    return _spectra(prepared, *_shared(prepared, currents), frequencies)


def _spectra(
    prepared: Prepared, groups: Sequence[Weighted], count: int, frequencies: Array
) -> Estimated:
    if isinstance(prepared.model, HierarchyModel):
        return hierarchy_statistics.solve_spectra(prepared, groups, count, frequencies)
    counters = _counters(prepared, groups)
    found = cross_spectrum(prepared.drazin, counters, count, frequencies)

    def on_diagonal(spectra: Estimated) -> Estimated:
        return Estimated(*(part.diagonal().real.ravel() for part in spectra))

    bath_checks.check_statistic(
        prepared,
        "spectrum",
        lambda drazin, own: on_diagonal(cross_spectrum(drazin, own, count, frequencies)),
        frequencies.repeat(count),
        on_diagonal(found),
        counters,
    )
    return found


def check_state(prepared: Prepared) -> None:
    """Warn if a hierarchy's truncations, or a secular approximation, put the steady state off."""
    if isinstance(prepared.model, BathModel):
        bath_checks.check_state(prepared)
    if isinstance(prepared.model, HierarchyModel):
        hierarchy_statistics.check_state(prepared)


def steady_state(prepared: Prepared) -> Any:
    check_state(prepared)
    return prepared.rhoss()


def _counters(prepared: Prepared, groups: Sequence[Weighted]) -> list[Counter]:
    """Return the detectors. This may enlarge the sector, and so replace `prepared.drazin`."""
    jumps = prepared.jumps([group for group, _ in groups])
    if isinstance(prepared.model, BathModel):
        return bath_checks.checked_counters(prepared, groups)
    return [
        Counter(jump, weights, group.efficiency, group.homodyne)
        for jump, (group, weights) in zip(jumps, groups, strict=True)
    ]


def _single(model: Model, current: Any) -> list[Counted]:
    checked = check_currents(model, current)
    if isinstance(checked, dict):
        raise ModelError(
            "`current` must be a single current here, got a dict. Pass one of its values."
        )
    return checked


def counters_of_each(prepared: Prepared, *currents: Any) -> list[list[Counter]]:
    """Return the detectors of separate currents, all on one sector."""
    lists = [_single(prepared.model, current) for current in currents]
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


def _shared(prepared: Prepared, currents: Any) -> tuple[list[Weighted], int]:
    """Return the counting terms of currents that are measured together, and how many currents."""
    items = list(currents.values()) if isinstance(currents, Mapping) else currents
    if not isinstance(items, list | tuple) or not items:
        raise ModelError(
            f"`currents` must be a non-empty list or dict of currents, got {describe(currents)}."
        )
    _refuse_tags(prepared.model, items)
    each: list[Current] = [as_current(item) for item in items]
    return prepared.model.shared(each), len(each)


def _checked_orders(prepared: Prepared, orders: Any, count: int) -> tuple[int, ...]:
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
    memory.require(_BYTES_PER_UNKNOWN * size * (count + 3), what, "Ask for a lower order.")
