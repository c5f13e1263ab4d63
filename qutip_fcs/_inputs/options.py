"""Checks the arguments that steer a calculation: `method`, `options`, `order` and `kind`."""

import difflib
import math
from collections.abc import Collection, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from qutip_fcs._linalg.backends.choice import BACKENDS, require_pyamg
from qutip_fcs._linalg.backends.protocol import Settings
from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import ModelError
from qutip_fcs._support.progress import reporter

from .matrices import describe, numeric_array

MAX_ORDER = 100
STATIONARY_KEYS = (
    "rtol",
    "maxiter",
    "restart",
    "drop_tol",
    "shift",
    "preconditioner",
    "guess",
    "progress_bar",
)


def one_of(value: Any, name: str, allowed: Collection[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise ModelError(
            f"`{name}` must be one of {', '.join(map(repr, allowed))}, got {describe(value)}."
        )
    return value


def integer(value: Any, name: str, least: int = 1, most: float = math.inf) -> int:
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        bounds = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise ModelError(f"`{name}` must be an integer {bounds}, got {describe(value)}.")
    return int(value)


def checked_order(order: Any) -> int:
    return integer(order, "order", 1, MAX_ORDER)


def checked_kind(kind: Any) -> str:
    return one_of(kind, "kind", ("ordinary", "factorial"))


def number(value: Any, name: str, *, zero: bool = False, below: float = math.inf) -> float:
    """Read a positive number, or one that may also be `zero`."""
    real = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not (0 < real < below or (zero and real == 0)):
        kind = "a non-negative" if zero else "a positive"
        limit = "finite number" if below == math.inf else f"number below {below:g}"
        raise ModelError(f"`{name}` must be {kind} {limit}, got {describe(value)}.")
    return real


def real_list(value: Any, name: str) -> Array:
    """Read a list of real numbers, or a single one."""
    array = numeric_array(value)
    if array is None or array.ndim > 1 or array.imag.any() or not np.isfinite(array).all():
        raise ModelError(f"`{name}` must be a list of real, finite numbers, got {describe(value)}.")
    return np.atleast_1d(array.real.astype(float))


def known_options(options: Any, keys: Collection[str]) -> dict[str, Any]:
    """Return the options that are set, having refused unknown ones."""
    if options is None:
        return {}
    if not isinstance(options, Mapping):
        raise ModelError(f"`options` must be a dict, got {describe(options)}.")
    for key in options:
        if key not in keys:
            close = difflib.get_close_matches(str(key), keys, 1)
            raise ModelError(
                f"`options` has the unknown key {key!r}; the keys are {', '.join(keys)}."
                + "".join(f" Did you mean {match!r}?" for match in close)
            )
    return {key: value for key, value in options.items() if value is not None}


def read_options(method: Any, options: Any) -> tuple[Settings, Any, Any]:
    """Return the settings, and the preconditioner and the guess as the user gave them."""
    given = known_options(options, STATIONARY_KEYS)
    values: dict[str, Any] = {"method": one_of(method, "method", ("auto", *BACKENDS))}
    if method == "amg":
        require_pyamg()
    if "rtol" in given:
        values["rtol"] = number(given["rtol"], "rtol", below=1)
    values |= {key: integer(given[key], key) for key in ("maxiter", "restart") if key in given}
    values |= {k: number(given[k], k, zero=True) for k in ("drop_tol", "shift") if k in given}
    if given.get("progress_bar"):
        values["progress"] = reporter(given["progress_bar"])
    return Settings(**values), given.get("preconditioner"), given.get("guess")


def check_args(args: Any) -> None:
    if args is not None and not isinstance(args, Mapping):
        raise ModelError(f"`args` must be a dict, got {describe(args)}.")
