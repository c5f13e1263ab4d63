"""The finite-time statistics of a hierarchy: each is found again on its neighbours."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from qutip_fcs._inputs.solvers import is_hierarchy
from qutip_fcs._linalg.propagation.dynamics import Control
from qutip_fcs._linalg.propagation.propagate import Accuracy, cumulant_path
from qutip_fcs._linalg.propagation.tilt import Series
from qutip_fcs._models.hierarchy.equations import Equations
from qutip_fcs._models.hierarchy.in_time import Started
from qutip_fcs._models.hierarchy.model import HierarchyModel
from qutip_fcs._models.hierarchy.timed_currents import check_for_cumulants, check_for_distribution
from qutip_fcs._models.kind_in_time import Timed
from qutip_fcs._results.distribution import Distribution
from qutip_fcs._results.joint_distribution import JointDistribution
from qutip_fcs._results.transient import TransientCumulants
from qutip_fcs._statistics.finite_time.cumulants import transient_cumulants
from qutip_fcs._statistics.finite_time.distributions.probabilities import (
    Probabilities,
    signed_probabilities,
)
from qutip_fcs._statistics.positivity import NOT_POSITIVE, warn_if_negative
from qutip_fcs._support import memory
from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import ModelWarning, collected_warnings, warn

from .driven import by_name
from .hierarchy_diagnosis import Outcome
from .hierarchy_scales import in_time, of_probabilities
from .hierarchy_start import HierarchyStart
from .hierarchy_statistics import check_order
from .kinds_in_time import inputs_of
from .problem import Problem

# Two hierarchies can agree by chance at one time, so they are also compared at this many others.
_FURTHER_TIMES = 16
# The tolerances of the steps for a neighbour's cumulants, and the `rtol` of its probabilities.
_ROUGH, _ABSOLUTE_SHARE, _ROUGH_PROBABILITY = 1e-7, 0.01, 1e-6
# The parts of an error, in `stats`.
_PARTS = ("solve error", "exponent error", "depth error")


def holds_hierarchy(H: Any) -> bool:
    """Tell a `HEOMSolver`, also in a `Problem` or an `FCSSolver`."""
    system = H.system if isinstance(H, Problem) else H
    inputs = inputs_of(system)
    return is_hierarchy(system) or (inputs is not None and isinstance(inputs.model, HierarchyModel))


class _Names(Sequence[str]):
    """Words the entries of a table only when a message needs one."""

    def __init__(self, shape: tuple[int, ...], name: Callable[..., str]) -> None:
        self._shape, self._name = shape, name

    def __len__(self) -> int:
        return int(np.prod(self._shape))

    def __getitem__(self, k: Any) -> Any:
        return self._name(*np.unravel_index(k, self._shape))


def _suffix(start: HierarchyStart, which: int) -> str:
    return "" if start.names is None else f" of {start.names[which]!r}"


def _rough_cumulants(started: Started, times: Array, own: Array, control: Control) -> Array:
    """Return them at the later times. The user's hierarchy has the cumulants `own`."""
    series = Series(started.dynamics, own.shape[1])
    units, states = series.unit ** np.arange(1, series.order + 1), np.zeros((series.order, 1))
    states = states + np.eye(series.order, 1) * started.state
    size = min(abs(own / units).max() or 1.0, 1.0)
    accuracy = Accuracy(_ROUGH, _ROUGH * _ABSOLUTE_SHARE * size)
    return np.asarray(cumulant_path(series, states, times, accuracy, control).values[1:] * units)


def hierarchy_cumulants(
    H: Any, rho0: Any, times: Array, c_ops: Any, current: Any, order: int, args: Any, options: Any
) -> Any:
    """Return the `TransientCumulants` of a current, or a dict of them."""
    with memory.explained():
        return _cumulants(HierarchyStart(H, rho0, times, c_ops, current, args, options), order)


def _cumulants(start: HierarchyStart, order: int) -> Any:
    currents = [start.of_current(which) for which in range(start.count)]
    for groups in currents:
        check_order(start.at_largest(groups), order, "`order`")
        check_for_cumulants(groups, order)
    times = np.union1d(
        start.times, np.linspace(start.times[0], start.times[-1], _FURTHER_TIMES + 1)
    )
    hierarchy = start.in_time(start.model.equations)
    each = [hierarchy.for_cumulants(groups, order) for groups in currents]
    with collected_warnings() as caught:
        found = [transient_cumulants(*one[:2], times, order, start.control) for one in each]
    # A negative variance is judged below, by its whole error.
    for message, category in caught:
        if category is not ModelWarning:
            warn(message, category)
    checks = start.checks(each[0])

    def outcome(which: int) -> Outcome:
        values, errors = (array[1:] for array in found[which])
        scales = in_time(checks, start.at_largest(currents[which]), values, times[1:] - times[0])
        suffix = _suffix(start, which)
        names = _Names(values.shape, lambda row, k: f"c{k + 1}(t = {times[row + 1]:.4g}){suffix}")
        return Outcome(values.ravel(), errors.ravel(), scales, names, f"order {order}")

    def solve(equations: Equations) -> tuple[Array, Array]:
        neighbour = start.in_time(equations)
        parts = (
            _rough_cumulants(neighbour.for_cumulants(groups, order), times, own.values, start.quiet)
            for groups, own in zip(currents, found, strict=True)
        )
        # With no error of their own, what the steps miss only adds to the estimates.
        values = np.concatenate([part.ravel() for part in parts])
        return values, np.zeros_like(values)

    def so_far(errors: Any) -> Array:
        """Return the largest error up to each of the user's times."""
        table = np.vstack([np.zeros(order), np.reshape(errors, (-1, order))])
        return np.asarray(np.maximum.accumulate(table)[rows])

    rows, results = times.searchsorted(start.times), []
    reviews = checks.review(
        list(map(outcome, range(start.count))), solve, start.frequency, start.span
    )
    for started, own, (flat, stats) in zip(each, found, reviews, strict=True):
        values, errors = own.values[rows], so_far(flat)
        warn_if_negative("The variance of the count", values[:, 1:2], errors[:, 1:2])
        stats.update({key: so_far(stats[key]).tolist() for key in _PARTS} | start.stats(started))
        results.append(TransientCumulants(start.times, values, errors, stats))
    return by_name(start.names, results)


def _on_counts(found: Probabilities, counts: Sequence[Array]) -> Array:
    """Return probabilities at other values of the counts."""
    values = found.values
    for axis, (own, wanted) in enumerate(zip(found.counts, counts, strict=True), 1):
        step, new_step = own[1] - own[0], wanted[1] - wanted[0]
        places, values = (wanted - own[0]) / step, np.moveaxis(values, axis, -1)
        if np.isclose(step, new_step, atol=0):
            index = np.rint(places).astype(int)
            values = values.take(index, -1, mode="clip") * ((index >= 0) & (index < len(own)))
        else:
            # Only a density can have another step, and its samples resolve it.
            values = values @ np.sinc(places - np.arange(len(own))[:, None]) * (new_step / step)
        values = np.moveaxis(values, -1, axis)
    return values


def _probabilities(
    start: HierarchyStart, requests: Mapping[str, Sequence[Timed]], count: int
) -> list[tuple[Probabilities, dict[str, Any]]]:
    """Answer each request, of `count` currents. Its key ends the names of its values."""
    for groups in requests.values():
        check_for_distribution(groups)
    times, hierarchy = start.times, start.in_time(start.model.equations)
    each = [hierarchy.for_distribution(groups) for groups in requests.values()]
    with collected_warnings():
        found = [signed_probabilities(*one[:2], times, start.control, count) for one in each]
    checks, (later,) = start.checks(each[0]), (times > times[0]).nonzero()
    rough = start.quiet._replace(rtol=_ROUGH_PROBABILITY)

    def outcome(own: Probabilities, suffix: str) -> Outcome:
        def name(row: int, *places: int) -> str:
            counts = ", ".join(f"{axis[k]:g}" for axis, k in zip(own.counts, places, strict=True))
            return f"P({counts}, t = {times[later[row]]:.4g}){suffix}"

        values = own.values[later]
        scales = of_probabilities(checks, values.reshape(len(later), -1), times[later] - times[0])
        errors, names = np.full(values.size, own.error), _Names(values.shape, name)
        return Outcome(values.ravel(), errors, scales, names, "the distribution")

    def solve(equations: Equations) -> tuple[Array, Array]:
        neighbour, parts = start.in_time(equations), []
        for groups, own in zip(requests.values(), found, strict=True):
            other = signed_probabilities(
                *neighbour.for_distribution(groups)[:2], times, rough, count
            )
            parts.append(_on_counts(other, own.counts)[later].ravel())
        values = np.concatenate(parts)
        return values, np.zeros_like(values)

    reviews, results = (
        checks.review(list(map(outcome, found, requests)), solve, start.frequency, start.span),
        [],
    )
    for started, own, (errors, stats) in zip(each, found, reviews, strict=True):
        stats.update({key: max(stats[key]) for key in _PARTS} | start.stats(started))
        results.append((_without_negatives(own, errors.reshape(own.values[later].shape)), stats))
    return results


def _without_negatives(found: Probabilities, errors: Array) -> Probabilities:
    """Set negative probabilities to zero. The error must hold for the marginals too."""
    negative, axes = np.minimum(found.values, 0), set(range(1, errors.ndim))
    defect = -float(negative.min())
    if defect > errors.max():
        warn(f"The distribution is negative, by {defect:.1e}. {NOT_POSITIVE}", ModelWarning)
    others = [tuple(axes - {kept}) for kept in axes]
    gained = max(-negative.sum(axis=summed).min() for summed in others) if len(axes) > 1 else 0.0
    error = max(defect, *(errors.sum(axis=summed).max() for summed in others)) + gained
    return found._replace(values=found.values - negative, error=float(error))


def hierarchy_distribution(
    H: Any, rho0: Any, times: Array, c_ops: Any, current: Any, args: Any, options: Any
) -> Any:
    """Return the `Distribution` of a current, or a dict of them."""
    with memory.explained():
        start = HierarchyStart(H, rho0, times, c_ops, current, args, options)
        requests = {_suffix(start, k): start.of_current(k) for k in range(start.count)}
        results = [
            Distribution(times, counts, values, error, stats, continuous)
            for ((counts,), values, error, (continuous,)), stats in _probabilities(
                start, requests, 1
            )
        ]
    return by_name(start.names, results)


def hierarchy_joint_distribution(
    H: Any, rho0: Any, times: Array, c_ops: Any, named: Mapping[Any, Any], args: Any, options: Any
) -> JointDistribution:
    with memory.explained():
        start = HierarchyStart(H, rho0, times, c_ops, named, args, options, together=True)
        ((found, stats),) = _probabilities(start, {"": start.groups}, start.count)
    counts, values, error, continuous = found
    return JointDistribution(times, counts, values, error, stats, tuple(named), continuous)
