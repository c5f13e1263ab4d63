"""The distribution of one count, and the joint distribution of several."""

from collections.abc import Mapping
from typing import Any, overload

from qutip_fcs._inputs.current import Currents, NamedCurrents, OneCurrent
from qutip_fcs._inputs.matrices import describe
from qutip_fcs._inputs.types import Operators, Options, Reals, State, System
from qutip_fcs._linalg.propagation.dynamics import Dynamics
from qutip_fcs._results.distribution import Distribution
from qutip_fcs._results.joint_distribution import JointDistribution
from qutip_fcs._solving.driven import evolving, read_times
from qutip_fcs._solving.hierarchy_in_time import (
    hierarchy_distribution,
    hierarchy_joint_distribution,
    holds_hierarchy,
)
from qutip_fcs._solving.problem import Problem
from qutip_fcs._statistics.finite_time.distributions.probabilities import probabilities
from qutip_fcs._support import memory
from qutip_fcs._support.errors import ModelError


@overload
def distribution(
    H: System | Problem[Any],
    rho0: State,
    tlist: Reals,
    c_ops: Operators | None = None,
    *,
    current: None = None,
    args: Mapping[str, Any] | None = None,
    options: Options | None = None,
) -> Distribution: ...
@overload
def distribution(
    H: System | Problem[Any],
    rho0: State,
    tlist: Reals,
    c_ops: Operators | None = None,
    *,
    current: OneCurrent,
    args: Mapping[str, Any] | None = None,
    options: Options | None = None,
) -> Distribution: ...
@overload
def distribution(
    H: System | Problem[Any],
    rho0: State,
    tlist: Reals,
    c_ops: Operators | None = None,
    *,
    current: NamedCurrents,
    args: Mapping[str, Any] | None = None,
    options: Options | None = None,
) -> dict[Any, Distribution]: ...
def distribution(
    H: Any,
    rho0: Any,
    tlist: Any,
    c_ops: Any = None,
    *,
    current: Any = None,
    args: Mapping[str, Any] | None = None,
    options: Options | None = None,
) -> Any:
    """Return the probability P(n, t) of each value of the count, at finite times.

    The range of counts is chosen for you, and widened until nothing aliases.

    Parameters
    ----------
    H, rho0, tlist, c_ops, args
        As in `transient_cumulants`.
    current : jump, list, Current or dict
        Its weights may have either sign, and must be multiples of one step. One that depends on
        time must be piecewise constant. An integrated homodyne current gives a density.
    options : dict, optional
        As in `transient_cumulants`. Here ``rtol`` bounds the absolute error of a probability.

    Returns
    -------
    Distribution, or a dict of them

    Examples
    --------
    >>> import qutip
    >>> a = qutip.destroy(2)
    >>> result = qutip.fcs.distribution(0 * a, qutip.basis(2, 1), [0, 1], [a], current=a)
    >>> result.counts[:2].tolist(), result.probabilities[-1, :2].round(4).tolist()
    ([0, 1], [0.3679, 0.6321])
    """
    times = read_times(tlist)
    if holds_hierarchy(H):
        return hierarchy_distribution(H, rho0, times, c_ops, current, args, options)
    model = evolving(H, rho0, times, c_ops, current, args, options)

    def counted(dynamics: Dynamics) -> Distribution:
        found = probabilities(dynamics, model.state, times, model.control)
        (counts,), (continuous,) = found.counts, found.continuous
        return Distribution(times, counts, found.values, found.error, model.stats(), continuous)

    return model.for_each(counted)


def _by_name(currents: Any) -> Mapping[Any, Any]:
    if not isinstance(currents, Mapping | list | tuple) or not currents:
        raise ModelError(
            f"`currents` must be a list or a dict with an entry for each count, such as "
            f"[c_ops[0], c_ops[1]], got {describe(currents)}. For one count, use `distribution`."
        )
    return currents if isinstance(currents, Mapping) else dict(enumerate(currents))


def joint_distribution(
    H: System | Problem[Any],
    rho0: State,
    tlist: Reals,
    c_ops: Operators | None = None,
    *,
    currents: Currents,
    args: Mapping[str, Any] | None = None,
    options: Options | None = None,
) -> JointDistribution:
    """Return the probability P(n1, n2, ..., t) of each combination of counts, at finite times.

    The work grows with the product of the ranges of the counts.

    Parameters
    ----------
    H, rho0, tlist, c_ops, args, options
        As in `distribution`.
    currents : list or dict
        Each entry is a current, as in `distribution`. They are measured in the same run, so a jump
        may add to several, but it cannot be both counted and sent to a homodyne detector.

    Returns
    -------
    JointDistribution

    Examples
    --------
    Two photons that meet on a beam splitter leave it together.

    >>> import qutip
    >>> a, b = qutip.destroy(2) & qutip.qeye(2), qutip.qeye(2) & qutip.destroy(2)
    >>> ports, photons = [(a + b) / 2**0.5, (a - b) / 2**0.5], qutip.basis([2, 2], [1, 1])
    >>> result = qutip.fcs.joint_distribution(0 * a, photons, [0, 30], ports, currents=ports)
    >>> result.probabilities[-1, :3, :3].round(6).tolist()
    [[0.0, 0.0, 0.5], [0.0, 0.0, 0.0], [0.5, 0.0, 0.0]]
    """
    times, named = read_times(tlist), _by_name(currents)
    if holds_hierarchy(H):
        return hierarchy_joint_distribution(H, rho0, times, c_ops, named, args, options)
    model = evolving(H, rho0, times, c_ops, named, args, options, together=True)
    with memory.explained():
        found = probabilities(model.dynamics, model.state, times, model.control, len(named))
    counts, values, error, continuous = found
    return JointDistribution(times, counts, values, error, model.stats(), tuple(named), continuous)
