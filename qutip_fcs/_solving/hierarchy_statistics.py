"""The statistics of a hierarchy: each is solved again on its neighbours, for its error."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, cast

import numpy as np

from qutip_fcs._models.counted import Counted, Weighted
from qutip_fcs._models.hierarchy.equations import Equations
from qutip_fcs._models.hierarchy.model import HierarchyModel
from qutip_fcs._statistics.counters import Counter
from qutip_fcs._statistics.positivity import warn_if_indefinite
from qutip_fcs._statistics.stationary.cumulants import cumulants, joint, second_cumulants
from qutip_fcs._statistics.stationary.refinement import Estimate
from qutip_fcs._statistics.stationary.spectra import unchecked_cross_spectrum
from qutip_fcs._statistics.tolerance import Estimated
from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import ModelError, collected_warnings, warn

from .hierarchy_checks import HierarchyChecks
from .hierarchy_diagnosis import Outcome
from .hierarchy_scales import Scales, of_currents, of_state
from .prepared import Prepared

# The options of the hierarchies that a result is only compared with.
_ROUGH = {"rtol": 1e-7, "progress_bar": False}

#: Returns values and the errors of their solve, as the first two items, for any prepared hierarchy.
Statistic = Callable[[Prepared], Sequence[Any]]


def _model(prepared: Prepared) -> HierarchyModel:
    return cast(HierarchyModel, prepared.model)


def _state(prepared: Prepared) -> Array:
    return np.asarray(prepared.generator.layout.unpack(prepared.drazin.state()))


def _counters(prepared: Prepared, groups: Sequence[Weighted], order: int) -> list[Counter]:
    terms = _model(prepared).tilt.terms(groups, order)
    jumps = prepared.jumps([Counted([term.matrix], 1.0, 1.0) for term in terms])
    return [Counter(jump, *term[1:]) for jump, term in zip(jumps, terms, strict=True)]


def _counts_energy(groups: Sequence[Weighted]) -> bool:
    return any(group.exchange and group.exchange.is_energy for group, _ in groups)


def check_order(groups: Sequence[Weighted], order: int, name: str) -> None:
    if order > 2 and _counts_energy(groups):
        raise ModelError(
            f"{name} must be 1 or 2 for the energy or heat of a bath, got {order}. Higher "
            "cumulants depend on derivatives of the bath's correlation function that a sum of "
            "exponentials does not represent."
        )


def _on_neighbour(
    statistics: Sequence[Statistic], groups: Sequence[Weighted], equations: Equations
) -> tuple[Array, Array]:
    prepared = Prepared(HierarchyModel(equations), "auto", _ROUGH, None, None)
    prepared.build([group for group, _ in groups])
    found = [statistic(prepared) for statistic in statistics]
    values, errors = (np.concatenate([np.ravel(one[k]) for one in found]) for k in (0, 1))
    return values, errors


def _cumulants(groups: Sequence[Weighted], order: int, kind: str, prepared: Prepared) -> Estimate:
    counters = _counters(prepared, groups, order)
    return cumulants(prepared.drazin, counters, order, kind)


def solve_cumulants(prepared: Prepared, checked: Any, order: int, kind: str, began: float) -> Any:
    """Compute the cumulants of a current, or of a dict of them, which share the neighbours."""
    named = checked if isinstance(checked, dict) else {None: checked}
    currents = [[(group, (group.weight,)) for group in one] for one in named.values()]
    for groups in currents:
        check_order(groups, order, "`order`")
        if kind != "ordinary" and _counts_energy(groups):
            raise ModelError(
                f'`kind` must be "ordinary" for the energy or heat of a bath, got {kind!r}, which '
                "is for counts that have no unit."
            )
    statistics = [partial(_cumulants, groups, order, kind) for groups in currents]
    results = [prepared.result(statistic(prepared), kind, began) for statistic in statistics]
    checks, outcomes = HierarchyChecks(_model(prepared), _state(prepared)), []
    orders, symbol = np.arange(1, order + 1)[:, None], "c" if kind == "ordinary" else "f"
    for name, groups, result in zip(named, currents, results, strict=True):
        # Factorial cumulants give the variance as f1 + f2.
        variance = result.values[int(kind == "ordinary") : 2].sum(keepdims=True)
        scales = of_currents(checks, groups, orders, result.values, variance if order > 1 else None)
        suffix = f" of {name!r}" if isinstance(checked, dict) else ""
        names = [f"{symbol}{n}{suffix}" for n in range(1, order + 1)]
        outcomes.append(Outcome(result.values, result.error, scales, names, f"order {order}"))
    solve = partial(_on_neighbour, statistics, [one for groups in currents for one in groups])
    for result, (error, stats) in zip(results, checks.review(outcomes, solve), strict=True):
        result.error = error
        result.stats |= stats | {"run time": time.perf_counter() - began}
    return dict(zip(named, results, strict=True)) if isinstance(checked, dict) else results[0]


def _reviewed(
    prepared: Prepared,
    statistic: Statistic,
    groups: Sequence[Weighted],
    found: Sequence[Array],
    scales: Callable[[HierarchyChecks], Scales],
    names: Sequence[str],
    subject: str,
    frequency: float = 0.0,
) -> Estimated:
    """Add the truncations to the errors that a statistic has `found`."""
    values, checks = found[0], HierarchyChecks(_model(prepared), _state(prepared))
    outcome = Outcome(values.ravel(), found[1].ravel(), scales(checks), names, subject)
    solve = partial(_on_neighbour, [statistic], groups)
    ((errors, _),) = checks.review([outcome], solve, frequency)
    return Estimated(values, errors.reshape(values.shape))


def _checked_positive(what: str, found: Estimated) -> Estimated:
    """Allow for the truncations: they can make the noise of a conserved sum slightly negative."""
    if np.isfinite(found.errors).all():
        warn_if_indefinite(what, *found)
    return found


def _pair_orders(count: int, repeats: int = 1) -> Array:
    """Return the order in each current of the entries of an array [i, j, repeat]."""
    one = np.eye(count, dtype=int)
    return np.asarray((one[:, None] + one).reshape(-1, count).repeat(repeats, axis=0))


def solve_covariance(prepared: Prepared, groups: Sequence[Weighted], count: int) -> Estimated:
    def statistic(prepared: Prepared) -> Estimated:
        counters = _counters(prepared, groups, 2)
        return second_cumulants(prepared.drazin, counters, count)

    def scales(checks: HierarchyChecks) -> Scales:
        return of_currents(checks, groups, _pair_orders(count), values.ravel(), values.diagonal())

    values, _ = found = statistic(prepared)
    names = [f"the covariance [{i}, {j}]" for i, j in np.ndindex(count, count)]
    found = _reviewed(prepared, statistic, groups, found, scales, names, "order 2")
    return _checked_positive("The noise c2", found)


def solve_joint_cumulant(
    prepared: Prepared, groups: Sequence[Weighted], orders: tuple[int, ...]
) -> Estimated:
    # A current of order zero plays no part, and so sets no limit on the others.
    used = np.flatnonzero(orders).tolist()
    groups = [(group, own) for group, w in groups if any(own := tuple(w[k] for k in used))]
    wanted, order = tuple(orders[k] for k in used), sum(orders)
    check_order(groups, order, "The sum of `orders`")

    def statistic(prepared: Prepared, wanted: Sequence[Any] = (wanted,)) -> Estimate:
        counters = _counters(prepared, groups, order)
        return joint(prepared.drazin, counters, wanted)

    found, variances = statistic(prepared)[:2], None
    if order > 1:
        squares = [tuple(2 * (k == j) for j in used) for k in used]
        with collected_warnings():
            variances = statistic(prepared, squares).values

    def scales(checks: HierarchyChecks) -> Scales:
        return of_currents(checks, groups, np.array([wanted]), found[0], variances)

    names = [f"the cumulant of order {orders}"]
    return _reviewed(prepared, statistic, groups, found, scales, names, f"order {order}")


def solve_spectra(
    prepared: Prepared, groups: Sequence[Weighted], count: int, frequencies: Array
) -> Estimated:
    if _counts_energy(groups):
        raise ModelError(
            "A spectrum of a hierarchy must be that of particles or jumps, got the energy or heat "
            "of a bath. Its counting field shifts the bath's time, and the shift is known only if "
            "it is constant. `covariance` gives the noise at zero frequency."
        )

    def statistic(prepared: Prepared) -> Estimated:
        counters = _counters(prepared, groups, 2)
        return unchecked_cross_spectrum(prepared.drazin, counters, count, frequencies)

    def scales(checks: HierarchyChecks) -> Scales:
        orders, peaks = _pair_orders(count, len(frequencies)), abs(values.diagonal()).max(axis=0)
        return of_currents(checks, groups, orders, values.ravel(), peaks)

    values, _ = found = statistic(prepared)
    if not len(frequencies):
        return found
    pairs = [f"[{i}, {j}]" * (count > 1) for i, j in np.ndindex(count, count)]
    names = [f"S{pair}({frequency:g})" for pair in pairs for frequency in frequencies]
    highest = float(abs(frequencies).max())
    found = _reviewed(prepared, statistic, groups, found, scales, names, "the spectrum", highest)
    return _checked_positive("The spectrum", found)


def check_state(prepared: Prepared) -> None:
    """Warn if the truncations may put the system's steady state off."""

    def statistic(prepared: Prepared) -> tuple[Array, Array]:
        state = _state(prepared)
        return state, np.full(state.shape, prepared.settings.rtol)

    model = _model(prepared)
    if model.state_warnings is None:
        found = statistic(prepared)
        names = [f"rhoss[{i}, {j}]" for i, j in np.ndindex(found[0].shape)]
        with collected_warnings() as caught:
            _reviewed(prepared, statistic, [], found, of_state, names, "the steady state")
        model.state_warnings = caught
    for warning in model.state_warnings:
        warn(*warning)
