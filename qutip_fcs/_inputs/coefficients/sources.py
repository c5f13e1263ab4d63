"""The user's functions of time, called at many times as quickly as each allows."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import ModelError

# A function gets arrays of at most this length, as it may form a table from each.
_CHUNK = 8192
# Its values for an array may differ from those for single times by this share of the largest.
_SAME = 1e-13
# The samples of a first scan, and the most of any, for single calls and for whole arrays.
_FIRST_SCAN, _MOST_CALLS, _MOST_IN_ARRAYS = 20_000, 2_000_000, 8_000_000


class Grown(Exception):
    """A source has other channels from now on, so its earlier values are void."""


class Source(Protocol):
    #: The argument that holds it, for messages.
    name: str
    first_scan: int

    @property
    def most_samples(self) -> int:
        """How many samples a scan can afford."""

    def __call__(self, times: Array) -> Array:
        """Return real values, by time and channel."""

    def is_constant(self) -> bool:
        """Tell whether it provably does not depend on time."""


class _AnyTime(NDArrayOperatorsMixin):
    """Stands for whatever depends on time. Only a factor of zero gets rid of it."""

    def __init__(self) -> None:
        self.was_read = False

    def __array_ufunc__(self, ufunc: Any, _method: str, *inputs: Any, **_: Any) -> Any:
        is_zero = any(isinstance(x, int | float | complex) and x == 0 for x in inputs)
        return 0.0 if ufunc is np.multiply and is_zero else self

    def _read(self, *_: Any, **__: Any) -> Any:
        self.was_read = True
        raise TypeError("the time is unknown")

    __bool__ = __float__ = __complex__ = __index__ = __array__ = __getattr__ = _read
    __hash__ = __str__ = __format__ = _read


def ignores_time(function: Callable[[Any], Any]) -> bool:
    """Tell whether a function drops its time, or multiplies all that depends on it by zero."""
    time = _AnyTime()
    try:
        return not (isinstance(function(time), _AnyTime) or time.was_read)
    except Exception:
        return False


def not_finite(name: str, time: float) -> ModelError:
    return ModelError(
        f"`{name}` must be finite, with no NaN or infinity, got one at t = {time:g}. Check its "
        "coefficients there, such as the square root of a negative rate."
    )


def not_repeatable(name: str) -> ModelError:
    return ModelError(
        f"`{name}` must have one value at each time, got a function that gives another when called "
        "again. Draw any noise once, and pass it as an array."
    )


class ScalarSource:
    """Its channels are the real part of a function, and its imaginary part if it has one."""

    first_scan = _FIRST_SCAN

    def __init__(self, function: Callable[[Any], Any], name: str) -> None:
        self.function, self.name = function, name
        self._takes_arrays, self._channels, self._largest = True, 0, 0.0

    @property
    def most_samples(self) -> int:
        return _MOST_IN_ARRAYS if self._takes_arrays else _MOST_CALLS

    def is_constant(self) -> bool:
        return ignores_time(self.function)

    def _one_by_one(self, times: Array) -> Array:
        found = list(map(self.function, times.tolist()))
        try:
            return np.array(found, complex).reshape(len(times))
        except (TypeError, ValueError) as error:
            raise ModelError(
                f"A coefficient of `{self.name}` must return one number at every time: {error}"
            ) from error

    def _at_once(self, times: Array) -> Array | None:
        """Return the values for an array, unless they differ from those of single calls."""
        try:
            parts = [
                self.function(times[k : k + _CHUNK].copy()) for k in range(0, len(times), _CHUNK)
            ]
            values = np.concatenate(parts)
        except Exception:
            return None
        if values.shape != times.shape or values.dtype.kind not in "biufc":
            return None
        sizes = abs(values := values + 0.0)
        places = np.array([sizes.argmax(), sizes.argmin(), len(times) // 3])
        self._largest = max(self._largest, float(sizes[places[0]]))
        off = abs(self._one_by_one(times[places]) - values[places]).max()
        return values if off <= _SAME * self._largest else None

    def values(self, times: Array) -> Array:
        """Return the numbers as they are, real or complex."""
        with np.errstate(all="ignore"):
            values = self._at_once(times) if self._takes_arrays else None
            if values is None:
                self._takes_arrays, values = False, self._one_by_one(times)
                again = self._one_by_one(times[-1:])[0]
                if abs(again - values[-1]) > _SAME * abs(again):
                    raise not_repeatable(self.name)
        if not (finite := np.isfinite(values)).all():
            raise not_finite(self.name, times[finite.argmin()])
        return values

    def __call__(self, times: Array) -> Array:
        values = self.values(times)
        before, is_complex = self._channels, values.dtype.kind == "c" and values.imag.any()
        self._channels = max(before, 1 + bool(is_complex))
        if 0 < before < self._channels:
            raise Grown
        if self._channels == 1:
            return np.asarray(values.real, float)[:, None]
        return values.astype(complex).view(float).reshape(-1, 2)
