"""The result of `cumulants`."""

import math
from collections.abc import Iterator
from typing import Any, overload

import numpy as np
import qutip
from numpy.lib.mixins import NDArrayOperatorsMixin

from qutip_fcs._inputs.types import Integer
from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import ModelError

# Stirling numbers of the second kind: row n gives c_n from the factorial cumulants.
_STIRLING = ((1,), (1, 1), (1, 3, 1))


class Cumulants(NDArrayOperatorsMixin):
    r"""The cumulants :math:`c_1, c_2, \dots` of a current, per unit time, with their errors.

    It unpacks, indexes (``[0]`` is :math:`c_1`), converts and calculates like a float array.

    Attributes
    ----------
    values : numpy.ndarray
        The cumulants.
    error : numpy.ndarray
        The estimated absolute error of each.
    kind : str
        ``"ordinary"`` or ``"factorial"``.
    rhoss : Qobj
        The steady state; an array of probabilities for a rate equation.
    stats : dict
        How the result was computed, as in `FCSSolver.stats`.
    cutoff : object
        The cutoff that `converge` arrived at; None for any other result.

    Examples
    --------
    >>> from qutip import fcs
    >>> result = fcs.cumulants(fcs.gallery.quantum_dot(), order=3)
    >>> c1, c2, c3 = result
    >>> print(f"{c1:.6f} {result.fano:.6f} {result.skewness:.6f}")
    0.083333 0.722222 2.247134
    """

    def __init__(
        self, values: Array, error: Array, kind: str, rhoss: qutip.Qobj, stats: dict[str, Any]
    ) -> None:
        self.values, self.error = values, error
        self.kind, self.rhoss, self.stats = kind, rhoss, stats
        self.cutoff: Any = None

    def _ordinary(self, order: int, name: str) -> float:
        """Return an ordinary cumulant for the property `name`.

        For a ratio, one that cannot be told from zero is exactly 0.
        """
        if len(self) < order:
            raise _MissingOrder(
                f"`{name}` needs the cumulant of order {order}, and this result stops at "
                f"{len(self)}. Ask for `order={order}`."
            )
        stirling = _STIRLING[order - 1]
        factors = np.array(stirling) if self.kind == "factorial" else np.eye(order)[-1]
        value = float(factors @ self.values[:order])
        return (
            value if name in ("mean", "noise") or abs(value) > factors @ self.error[:order] else 0.0
        )

    @property
    def mean(self) -> float:
        """The mean current :math:`c_1`."""
        return self._ordinary(1, "mean")

    @property
    def noise(self) -> float:
        """The zero-frequency noise :math:`c_2`, with no factor 2."""
        return self._ordinary(2, "noise")

    @property
    def fano(self) -> float:
        """The Fano factor :math:`c_2 / |c_1|`; infinite with no mean, NaN with no noise either."""
        return _ratio(self._ordinary(2, "fano"), abs(self._ordinary(1, "fano")))

    @property
    def skewness(self) -> float:
        """The skewness :math:`c_3 / c_2^{3/2}`; NaN if there is no noise."""
        return _ratio(self._ordinary(3, "skewness"), max(self._ordinary(2, "skewness"), 0) ** 1.5)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of `values`."""
        return self.values.shape

    def tolist(self) -> list[float]:
        """Return the cumulants as a list."""
        return list(map(float, self.values))

    def __len__(self) -> int:
        return len(self.values)

    def __iter__(self) -> Iterator[float]:
        return iter(self.tolist())

    @overload
    def __getitem__(self, index: Integer) -> float: ...
    @overload
    def __getitem__(self, index: slice | list[int] | Array) -> Array: ...
    def __getitem__(self, index: Any) -> Any:
        return self.values[index]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.values, dtype=dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
        # Changing a result in place would leave its errors behind, so `c *= 2` makes an array.
        if any(isinstance(out, Cumulants) for out in keywords.get("out", ())):
            del keywords["out"]
        arrays = [x.values if isinstance(x, Cumulants) else x for x in inputs]
        return getattr(ufunc, method)(*arrays, **keywords)

    def _rows(self) -> list[tuple[str, str, str]]:
        symbol = "f" if self.kind == "factorial" else "c"
        return [
            (f"{symbol}{n}", f"{value:.12g}", f"{error:.1e}")
            for n, (value, error) in enumerate(zip(self.values, self.error, strict=True), 1)
        ]

    def _title(self) -> str:
        cutoff = "" if self.cutoff is None else f", at cutoff {self.cutoff}"
        return f"Cumulants ({self.kind}, by {self.stats.get('method')}{cutoff})"

    def __repr__(self) -> str:
        rows = self._rows()
        left, middle = (max(len(row[k]) for row in rows) for k in (0, 1))
        lines = [f"  {a:<{left}} = {b:<{middle}} +/- {c}" for a, b, c in rows]
        return "\n".join([self._title(), *lines])

    def _repr_html_(self) -> str:
        body = "".join(f"<tr><th>{a}</th><td>{b}</td><td>{c}</td></tr>" for a, b, c in self._rows())
        head = "<tr><th></th><th>value</th><th>error</th></tr>"
        return f"<table><caption>{self._title()}</caption>{head}{body}</table>"


class _MissingOrder(ModelError, AttributeError):
    """Also an `AttributeError`, so that debuggers and `hasattr` can pass over the property."""


def _ratio(top: float, bottom: float) -> float:
    if bottom:
        return top / bottom
    return math.copysign(math.inf, top) if top else math.nan
