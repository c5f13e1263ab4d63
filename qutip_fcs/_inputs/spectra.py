"""Reads the spectrum of a bath, in any form that `qutip.brmesolve` takes.

QuTiP's Bose and Fermi factors cancel or overflow at low temperature: its rate of absorption at
ω = 30 T has three digits. So for its thermal environments only the spectral density is taken.
"""

import inspect
from collections.abc import Callable
from contextlib import suppress
from copy import copy
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import qutip
from qutip.core.cy.coefficient import Coefficient, InterCoefficient

from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import ModelError

from .matrices import describe
from .wide_band import fermi

#: It takes the energies that the system loses, and returns their rates; NaN where it has none.
Spectrum = Callable[[Array], Array]

ENVIRONMENTS = qutip.BosonicEnvironment, qutip.FermionicEnvironment
_THERMAL = tuple(
    kind.power_spectrum
    for kind in (
        qutip.DrudeLorentzEnvironment,
        qutip.UnderDampedEnvironment,
        qutip.OhmicEnvironment,
        type(qutip.BosonicEnvironment.from_spectral_density(lambda w: w)),
    )
)
# A function is tried on an array from this length, and believed if single calls agree this well.
_WORTH_AN_ARRAY, _SAME_VALUE = 16, 1e-12
# The imaginary part of a spectrum is rounding below this share of it.
_REAL = 1e-10
# A spectrum that takes the time is compared at these times and frequencies.
_LATER, _PROBES = (0.37, 41.3, 2.9e4), (-1.3, 0.07, 1.1, 23.0)


class Bath(NamedTuple):
    #: For the operator that the user gave, and for a fermionic bath also for its adjoint.
    spectra: tuple[Spectrum, ...]
    tag: Any = None
    T: float | None = None
    mu: float | None = 0.0


def _bose(environment: Any, energies: Array) -> Array:
    rates, moving, T = np.zeros(len(energies)), energies != 0, environment.T
    x = abs(energies[moving]) / T
    factors = np.where(energies[moving] > 0, 1.0, np.exp(-x)) / -np.expm1(-x)
    rates[moving] = 2 * environment.spectral_density(abs(energies[moving])) * factors
    if not moving.all():
        rates[~moving] = environment.power_spectrum(0.0)
    return rates


def _fermi(environment: Any, sign: int, energies: Array) -> Array:
    """The sign is 1 for a particle that leaves the system."""
    T, mu = environment.T, environment.mu
    return np.asarray(
        environment.spectral_density(sign * energies) * fermi(-energies, T, -sign * mu)
    )


def _at_one(function: Callable[[float], Any], energy: float) -> Any:
    try:
        return function(energy)
    except ArithmeticError:
        return np.nan


def _of_environment(method: Callable[[Any], Any], energies: Array) -> Any:
    """QuTiP's methods take arrays, but may pass them on to a function that does not."""
    with suppress(TypeError, ValueError):
        return method(energies)
    return [method(energy) for energy in energies]


def _pointwise(function: Callable[[Any], Any], energies: Array) -> Array:
    """Call a function that may take only numbers."""
    if len(energies) >= _WORTH_AN_ARRAY:
        with suppress(Exception):
            values = np.asarray(function(energies.copy()), complex)
            some = np.linspace(0, len(energies) - 1, 5).astype(int)
            singles = [_at_one(function, energy) for energy in energies[some].tolist()]
            if values.shape == energies.shape and np.allclose(
                values[some], singles, _SAME_VALUE, 0, equal_nan=True
            ):
                return values
    return np.array([_at_one(function, energy) for energy in energies.tolist()], complex)


def _evaluated(function: Callable[[Array], Any], name: str, energies: Array) -> Array:
    distinct, places = np.unique(energies, return_inverse=True)
    try:
        with np.errstate(all="ignore"):
            values = np.asarray(function(distinct)).reshape(distinct.shape)
    except (TypeError, ValueError, KeyError, NameError, IndexError, AttributeError) as error:
        raise ModelError(
            f"The spectrum of `{name}` must return a number at each frequency, negative ones too, "
            f"got {type(error).__name__}: {error}"
        ) from error
    if (abs(values.imag) > _REAL * abs(values)).any():
        raise ModelError(
            f"The spectrum of `{name}` must be real, got an imaginary part. Pass the power "
            "spectrum, which is twice the real part of a one-sided transform, and add any Lamb "
            "shift to `H`."
        )
    return np.asarray(values.real, float)[places]


def _takes_only_a_frequency(function: Any) -> bool:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return True
    needed = [p.name for p in parameters if p.default is p.empty and p.kind < p.VAR_POSITIONAL] or [
        "w"
    ]
    return needed[0] == "w" or (len(needed) == 1 and needed[0] != "t")


def _of_frequency(value: Any, name: str, args: dict[str, Any]) -> Callable[[Any], Any]:
    if isinstance(value, InterCoefficient):
        return value
    if callable(value) and not isinstance(value, Coefficient) and _takes_only_a_frequency(value):
        with suppress(TypeError, ValueError):
            names = list(inspect.signature(value).parameters)[1:]
            return partial(value, **{key: args[key] for key in names if key in args})
        return value
    try:
        own = isinstance(value, Coefficient)
        coefficient = value if own else qutip.coefficient(value, args={**args, "w": 1.0})
        rows = [[_at_one(lambda w: coefficient(t, w=w), w) for w in _PROBES] for t in _LATER]  # noqa: B023
    except Exception as error:
        raise ModelError(
            f"The spectrum of `{name}` must be a function of the frequency `w`, with its `args`, "
            f"got {type(error).__name__}: {error}"
        ) from error
    if not np.array_equal(rows[:-1], rows[1:], equal_nan=True):
        raise ModelError(
            f"The spectrum of `{name}` must depend on the frequency `w` alone, got one that "
            "changes with `t`. Write it as `lambda w: ...`."
        )
    return lambda w: coefficient(0.0, w=float(w))


def _functions(environment: Any) -> tuple[Callable[[Array], Any], ...]:
    kind = type(environment)
    if isinstance(environment, qutip.BosonicEnvironment):
        if kind.power_spectrum in _THERMAL and environment.T is not None:
            return (partial(_bose, environment),)
        return (partial(_of_environment, environment.power_spectrum),)
    lorentzian = qutip.LorentzianEnvironment
    own = kind.power_spectrum_plus, kind.power_spectrum_minus
    if own == (lorentzian.power_spectrum_plus, lorentzian.power_spectrum_minus):
        return partial(_fermi, environment, 1), partial(_fermi, environment, -1)
    return (
        partial(_of_environment, environment.power_spectrum_minus),
        partial(_of_environment, lambda w: environment.power_spectrum_plus(-w)),
    )


def read_bath(value: Any, name: str, args: dict[str, Any]) -> Bath:
    if isinstance(value, ENVIRONMENTS):
        T, mu = value.T, getattr(value, "mu", 0.0)
        if T is not None and not T >= 0:
            raise ModelError(f"The temperature of `{name}` must not be negative, got {T!r}.")
        spectra = tuple(partial(_evaluated, f, name) for f in _functions(copy(value)))
        return Bath(spectra, value.tag, *(x if x is None else float(x) for x in (T, mu)))
    if isinstance(value, qutip.Qobj | qutip.QobjEvo) or not (
        callable(value) or isinstance(value, str)
    ):
        raise ModelError(
            f"The spectrum of `{name}` must be one of QuTiP's environments, or a function of the "
            f"frequency such as `lambda w: 0.1 * (w > 0)`, got {describe(value)}."
        )
    function = partial(_pointwise, _of_frequency(value, name, args))
    return Bath((partial(_evaluated, function, name),))
