"""Thermodynamic quantities that follow from heat currents. Boltzmann's constant is 1."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypeAlias, TypeVar, overload

import numpy as np
from numpy.typing import ArrayLike

from qutip_fcs._inputs.current import Current
from qutip_fcs._inputs.matrices import describe, numeric_array
from qutip_fcs._inputs.types import (
    FloatArray,
    Reals,
)
from qutip_fcs._models.baths.comparison import TOLERATED
from qutip_fcs._models.baths.currents import Position, chemical_potential, temperatures_of
from qutip_fcs._models.baths.master_equation import MasterEquation
from qutip_fcs._models.baths.model import BathModel
from qutip_fcs._results.bare import with_error_if
from qutip_fcs._results.cumulants import Cumulants
from qutip_fcs._solving.problem import Problem
from qutip_fcs._statistics.tolerance import warn_past_rtol
from qutip_fcs._support.arrays import EPS, Array
from qutip_fcs._support.errors import ModelError, ModelWarning, collected_warnings, warn

from .solver.solver import FCSSolver

WithBaths: TypeAlias = MasterEquation | Problem[Any] | FCSSolver[Any]

# Roundings in J/T: those of J and T, and the division.
_ENTROPY_ROUNDINGS = 3
# Roundings in Q: those of its four factors, and three operations.
_PRODUCT_ROUNDINGS = 7

_Value = TypeVar("_Value")
PerBath: TypeAlias = Sequence[_Value] | Mapping[Any, _Value]


def _real(value: Any, name: str) -> Array:
    array = numeric_array(value)
    if array is None or array.dtype.kind == "c":
        raise ModelError(f"`{name}` must hold real numbers, got {describe(value)}.")
    return array.astype(float)


def _result(value: Array, error: Array, return_error: bool) -> Any:
    found = (value, error) if value.ndim else (float(value), float(error))
    return with_error_if(found, return_error)


def _of_model(system: Any, temperatures: Any) -> tuple[float, float]:
    solver: FCSSolver[Any] = system if isinstance(system, FCSSolver) else FCSSolver(system)
    model = solver._inputs.model
    if not isinstance(model, BathModel) or model.c_ops:
        got = "one with `c_ops`" if isinstance(model, BathModel) else model.name
        raise ModelError(
            f"`heat` must be a `MasterEquation` with baths alone, got {got}: a collapse operator "
            "has no temperature. Pass the heat currents and their `temperatures`."
        )
    known = temperatures_of(model.baths, temperatures)
    mus = [chemical_potential(model.baths, k, "The entropy production") for k in range(len(known))]
    if frozen := [Position(k) for k, T in enumerate(known) if not T]:
        cooling = solver.cumulants(Current.heat(frozen), 1)
        if -cooling.mean > cooling.error[0]:
            return math.inf, 0.0
    warm = {Position(k): T for k, T in enumerate(known) if T}
    # With no drive the energies add up to zero, or for Redfield nearly. So one temperature's share
    # is taken apart, which near equilibrium would cancel all but a few digits.
    common = math.inf if model.basis.drive else min(warm.values(), default=math.inf)
    weights: list[tuple[Current, float]] = []
    for k, T in warm.items():
        are_finite = max(T, common) < math.inf
        excess = (T - common) / T / common if are_finite else 1 / common - 1 / T
        weights += [(Current.energy(k), excess), (Current.particles(k), mus[k] / T)]
    value = error = 0.0
    if any(weight for _, weight in weights):
        found = solver.cumulants(Current(weights), 1)
        value, error = found.mean, float(found.error[0])
    if model.form.is_redfield and common < math.inf:
        with collected_warnings():
            total = solver.cumulants(Current.energy(list(warm)), 1)
        leak, leak_error = -total.mean / common, float(total.error[0]) / common
        error += leak_error
        if abs(leak) <= leak_error:
            error += abs(leak)
        else:
            if abs(leak) > TOLERATED * abs(value):
                warn(
                    f"The entropy production is {value + leak:.3g}, of which {leak:.3g} is only "
                    "energy that Redfield's equation does not conserve. So near equilibrium, set "
                    '`approximation` to "unified".',
                    ModelWarning,
                )
            value += leak
            rtol, cause = solver._prepared.settings.rtol, solver._prepared.generator.rounding_cause
            warn_past_rtol(
                "The entropy production", None, np.array(error), np.abs(value), rtol, cause
            )
    return value, error


@overload
def entropy_production(
    heat: WithBaths,
    temperatures: Mapping[Any, float] | None = None,
    *,
    return_error: Literal[False] = False,
) -> float: ...
@overload
def entropy_production(
    heat: WithBaths, temperatures: Mapping[Any, float] | None = None, *, return_error: Literal[True]
) -> tuple[float, float]: ...
@overload
def entropy_production(  # type: ignore[overload-overlap]
    heat: PerBath[Cumulants | float],
    temperatures: PerBath[float],
    *,
    return_error: Literal[False] = False,
) -> float: ...
@overload
def entropy_production(  # type: ignore[overload-overlap]
    heat: PerBath[Cumulants | float], temperatures: PerBath[float], *, return_error: Literal[True]
) -> tuple[float, float]: ...
@overload
def entropy_production(
    heat: PerBath[Cumulants | Reals],
    temperatures: PerBath[Reals],
    *,
    return_error: Literal[False] = False,
) -> FloatArray: ...
@overload
def entropy_production(
    heat: PerBath[Cumulants | Reals], temperatures: PerBath[Reals], *, return_error: Literal[True]
) -> tuple[FloatArray, FloatArray]: ...
def entropy_production(heat: Any, temperatures: Any = None, *, return_error: bool = False) -> Any:
    r"""Return the steady rate of entropy production, :math:`\sigma = -\sum_k J_k / T_k`.

    Parameters
    ----------
    heat : list, dict or MasterEquation
        For each bath, the heat current **into the system**: its `Cumulants`, or its mean, or an
        array of means such as a sweep's ``cumulants[name][:, 0]``. Or a `MasterEquation`, or its
        `Problem` or `FCSSolver`, whose heat currents are then computed.
    temperatures : list or dict
        The temperature of each bath, in energy units, in the same order or under the same keys. A
        `MasterEquation` needs only those that its baths do not have, as a dict by their tags.
    return_error : bool
        If true, return ``(values, errors)``. The absolute errors follow from those of each
        `Cumulants`, or from the rounding of bare numbers.

    Returns
    -------
    float or numpy.ndarray
        Infinite if heat flows into a `MasterEquation`'s bath at T = 0.

    Examples
    --------
    >>> from qutip import fcs
    >>> fcs.entropy_production({"hot": 1.0, "cold": -1.0}, {"hot": 2.0, "cold": 1.0})
    0.5
    """
    if isinstance(heat, MasterEquation | Problem | FCSSolver):
        return with_error_if(_of_model(heat, temperatures), return_error)
    try:
        flows, baths = (
            dict(x if isinstance(x, Mapping) else enumerate(x)) for x in (heat, temperatures)
        )
    except TypeError:
        flows, baths = {}, {}
    if not flows or flows.keys() != baths.keys() or isinstance(heat, Cumulants):
        raise ModelError(
            "`heat` and `temperatures` must be two lists of equal length, or two dicts with the "
            f"same keys, one entry a bath, got {describe(heat)} and {describe(temperatures)}."
        )
    total = error = np.zeros(())
    for key, flow in flows.items():
        temperature = _real(baths[key], "temperatures")
        if not (abs(temperature) > 0).all():
            raise ModelError(f"`temperatures` must not be zero or NaN, got {baths[key]!r}.")
        mean, stated = (flow.mean, flow.error[0]) if isinstance(flow, Cumulants) else (flow, 0.0)
        term = _real(mean, "heat") / temperature
        total = total - term
        rounding = EPS * (_ENTROPY_ROUNDINGS * abs(term) + abs(total))
        error = error + stated / abs(temperature) + rounding
    return _result(total, error, return_error)


@overload
def uncertainty_product(  # type: ignore[overload-overlap]
    cumulants: Cumulants | Sequence[float],
    entropy_rate: float,
    *,
    return_error: Literal[False] = False,
) -> float: ...
@overload
def uncertainty_product(  # type: ignore[overload-overlap]
    cumulants: Cumulants | Sequence[float], entropy_rate: float, *, return_error: Literal[True]
) -> tuple[float, float]: ...
@overload
def uncertainty_product(
    cumulants: Cumulants | ArrayLike, entropy_rate: Reals, *, return_error: Literal[False] = False
) -> FloatArray: ...
@overload
def uncertainty_product(
    cumulants: Cumulants | ArrayLike, entropy_rate: Reals, *, return_error: Literal[True]
) -> tuple[FloatArray, FloatArray]: ...
def uncertainty_product(cumulants: Any, entropy_rate: Any, *, return_error: bool = False) -> Any:
    r"""Return :math:`Q = \sigma c_2 / c_1^2`, which classical Markov processes keep at 2 or more.

    Parameters
    ----------
    cumulants : Cumulants or array
        The ordinary cumulants of any current. The last axis is the order, as in a sweep.
    entropy_rate : float or array
        :math:`\sigma`, from `entropy_production`.
    return_error : bool
        If true, return ``(values, errors)``. The absolute errors follow from those of a
        `Cumulants`, and from the rounding of bare numbers. `entropy_rate` is one of these: add
        its own relative error to that of Q.

    Returns
    -------
    float or numpy.ndarray
        NaN where there is no mean current.

    Examples
    --------
    >>> from qutip import fcs
    >>> fcs.uncertainty_product([1.0, 4.5], 0.5)
    2.25
    """
    mean_error = noise_error = 0.0
    if isinstance(cumulants, Cumulants):
        noise, (mean_error, noise_error) = cumulants.noise, cumulants.error[:2]
        if cumulants.kind == "factorial":
            noise_error += mean_error
        cumulants = [cumulants.mean if abs(cumulants.mean) > mean_error else 0.0, noise]
    array = _real(cumulants, "cumulants")
    if not array.ndim or array.shape[-1] < 2:
        raise ModelError(f"`cumulants` must reach order 2, got {describe(array)}.")
    mean = np.where(array[..., 0] == 0, np.nan, array[..., 0])
    # The square of a tiny mean would underflow.
    factor = _real(entropy_rate, "entropy_rate") / mean
    product = factor * (array[..., 1] / mean)
    relative = mean_error / abs(mean)
    # 1 / (1 - relative)² - 1: the most that the mean's error can change 1 / c1².
    from_mean = relative * (2 - relative) / (1 - relative) ** 2
    error = abs(factor / mean) * noise_error + abs(product) * (from_mean + _PRODUCT_ROUNDINGS * EPS)
    return _result(product, error, return_error)
