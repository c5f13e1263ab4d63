"""The result of a sweep."""

from collections import Counter
from collections.abc import Mapping
from numbers import Number
from typing import Any

import numpy as np

from qutip_fcs._support.arrays import Array
from qutip_fcs._support.optional import optional_import

from .sweep_plot import plot_sweep

#: A finished or failed point, in the form that a checkpoint stores.
Point = dict[str, Any]


def padded(items: list[Any]) -> Array:
    """Stack arrays of different shapes, and None for missing ones, filling up with NaN."""
    arrays = {k: np.asarray(item) for k, item in enumerate(items) if item is not None}
    rank = max((array.ndim for array in arrays.values()), default=0)
    arrays = {k: np.array(array, ndmin=rank) for k, array in arrays.items()}
    shape = [max(sizes) for sizes in zip(*(array.shape for array in arrays.values()), strict=True)]
    dtype = np.result_type(float, *{array.dtype for array in arrays.values()})
    stacked = np.full((len(items), *shape), np.nan, dtype)
    for k, array in arrays.items():
        place: Any = (k, *map(slice, array.shape))
        stacked[place] = array
    return stacked


def _totals(points: list[dict[str, Any] | None], seconds: float | None) -> dict[str, Any]:
    done = [stats for stats in points if stats]
    methods = Counter(stats["method"] for stats in done)
    summed = ("iterations", "solves", "factorizations", "factorization time", "run time")
    totals: dict[str, Any] = {key: sum(stats[key] for stats in done) for key in summed}
    totals |= {
        key: max((stats[key] for stats in done), default=0)
        for key in ("dimension", "sector", "residual")
    }
    return totals | {"method": ", ".join(methods), "wall time": seconds, "points": points}


class Sweep:
    """The cumulants at each point of a `sweep`. A point that failed is NaN throughout.

    Attributes
    ----------
    values : numpy.ndarray or list
        The swept values: an array if they are numbers.
    cumulants : numpy.ndarray, or a dict of them for named currents
        Indexed ``[point, order]``; ``[:, 0]`` is the mean.
    errors : numpy.ndarray, or a dict of them
        The estimated absolute errors.
    kind : str
        ``"ordinary"`` or ``"factorial"``.
    expect : dict of numpy.ndarray
        The observables, indexed by point first. Arrays of unequal size are filled up with NaN.
    failures : dict
        The cause of each failure, by the index of its point.
    stats : dict
        Totals (or maxima) over the points, ``"wall time"``, and in ``"points"`` the stats of each.

    Examples
    --------
    >>> from qutip import fcs
    >>> result = fcs.sweep(fcs.gallery.linear_engine, [2, 3, 4], progress_bar=False)
    >>> result.cumulants[:, 0].round(4).tolist()
    [-0.0264, -0.0504, -0.0634]
    """

    def __init__(
        self, description: Mapping[str, Any], points: Mapping[int, Point], seconds: float | None
    ) -> None:
        values, self._order, self.kind = (description[key] for key in ("values", "order", "kind"))
        self.values: Any = (
            np.array(values) if all(isinstance(v, Number) for v in values) else values
        )
        missing = {"failure": "it has not been computed yet"}
        ordered = [points.get(index, missing) for index in range(len(values))]
        self.failures = {
            k: point["failure"] for k, point in enumerate(ordered) if "failure" in point
        }
        done = {k: point for k, point in enumerate(ordered) if k not in self.failures}
        self.cumulants: Any = self._by_current(done, "cumulants")
        self.errors: Any = self._by_current(done, "errors")
        self.expect = {
            name: padded([point["expect"][k] if "expect" in point else None for point in ordered])
            for k, name in enumerate(description["e_ops"])
        }
        self.stats = _totals([point.get("stats") for point in ordered], seconds)

    def _by_current(self, done: dict[int, Point], key: str) -> Any:
        arrays: dict[Any, Array] = {}
        for index, point in done.items():
            for name, row in zip(point["currents"] or [None], point[key], strict=True):
                if name not in arrays:
                    arrays[name] = np.full((len(self), self._order), np.nan)
                arrays[name][index] = row
        if any(point["currents"] for point in done.values()):
            return arrays
        return arrays.get(None, np.full((len(self), self._order), np.nan))

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        return f"Sweep({len(self)} points, order {self._order}, {len(self.failures)} failed)"

    def _parameters(self) -> dict[Any, list[Any]]:
        """Return the values as named columns."""
        values = list(self.values)
        if all(isinstance(value, Mapping) for value in values):
            keys = dict.fromkeys(key for value in values for key in value)
            return {key: [value.get(key) for value in values] for key in keys}
        sequences = all(isinstance(value, tuple | list | np.ndarray) for value in values)
        if sequences and len({len(value) for value in values}) == 1:
            return {
                f"value {k}": list(column) for k, column in enumerate(zip(*values, strict=True))
            }
        return {"value": values}

    def _named(self, arrays: Any) -> dict[Any, Array]:
        return arrays if isinstance(arrays, dict) else {None: arrays}

    def to_pandas(self) -> Any:
        """Return a table with a row for each point. It needs pandas.

        Returns
        -------
        pandas.DataFrame
            The values (a column for each part of a tuple or dict), ``c1``, ``c1 error`` and so
            on (led by the current's name, if it has one), the observables, and ``failure``.

        Examples
        --------
        >>> from qutip import fcs
        >>> result = fcs.sweep(fcs.gallery.linear_engine, [2, 3], order=1, progress_bar=False)
        >>> list(result.to_pandas().columns)
        ['value', 'c1', 'c1 error', 'failure']
        """
        pandas = optional_import("pandas", "`to_pandas`")
        columns: list[tuple[Any, Any]] = list(self._parameters().items())
        symbol = "f" if self.kind == "factorial" else "c"
        for name, array in self._named(self.cumulants).items():
            lead, errors = "" if name is None else f"{name} ", self._named(self.errors)[name]
            for n in range(self._order):
                label = f"{lead}{symbol}{n + 1}"
                columns += [(label, array[:, n]), (f"{label} error", errors[:, n])]
        columns += [(name, list(array)) for name, array in self.expect.items()]
        columns.append(("failure", [self.failures.get(k) for k in range(len(self))]))
        return pandas.concat([pandas.Series(data, name=name) for name, data in columns], axis=1)

    def plot(self, x: Any = None, *, axes: Any = None) -> tuple[Any, Any]:
        """Plot each cumulant against the swept value, in a panel of its own. It needs matplotlib.

        Parameters
        ----------
        x : key or int, optional
            Which part of a dict or tuple goes on the horizontal axis. The default is the one that
            takes the most values.
        axes : list of matplotlib.axes.Axes, optional
            One for each order. The default makes a new figure.

        Returns
        -------
        figure, axes

        Examples
        --------
        >>> from qutip import fcs
        >>> figure, axes = fcs.sweep(fcs.gallery.linear_engine, [2, 3], progress_bar=False).plot()
        >>> len(axes)
        2
        """
        symbol = "f" if self.kind == "factorial" else "c"
        return plot_sweep(self._parameters(), x, self._named(self.cumulants), symbol, axes)
