"""The result of a sweep."""

from collections import Counter
from collections.abc import Mapping, Sequence
from numbers import Number
from typing import TYPE_CHECKING, Any, Generic, Literal, overload

import numpy as np

from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import ModelError
from qutip_fcs._support.optional import optional_import

from .sweep_dataset import dataset
from .sweep_map import plot_maps
from .sweep_plot import plot_curves, plot_grid_curves
from .sweep_values import Columns, grid_axes, inferred_axes, parameters
from .types import Table

if TYPE_CHECKING:
    import pandas
    import xarray
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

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


def _named(arrays: Array | dict[Any, Array]) -> dict[Any, Array]:
    return arrays if isinstance(arrays, dict) else {None: arrays}


class Sweep(Generic[Table]):
    """The cumulants at each point of a `sweep`. A point that failed is NaN throughout.

    Attributes
    ----------
    values : numpy.ndarray or list
        The swept values: an array if they are numbers. The points of a `grid` are in its order.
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

    values: Array | list[Any]
    cumulants: Table
    errors: Table
    kind: Literal["ordinary", "factorial"]
    expect: dict[Any, Array]
    failures: dict[int, str]
    stats: dict[str, Any]
    # The length of each axis, if the values came from `grid`. Older pickles get this default.
    _sizes: dict[str, int] | None = None

    def __init__(
        self, description: Mapping[str, Any], points: Mapping[int, Point], seconds: float | None
    ) -> None:
        values, self._order, self.kind = (description[key] for key in ("values", "order", "kind"))
        self.values = np.array(values) if all(isinstance(v, Number) for v in values) else values
        self._sizes = dict(description.get("grid", ())) or None
        missing = {"failure": "it has not been computed yet"}
        ordered = [points.get(index, missing) for index in range(len(values))]
        self.failures = {
            k: point["failure"] for k, point in enumerate(ordered) if "failure" in point
        }
        done = {k: point for k, point in enumerate(ordered) if k not in self.failures}
        self.cumulants = self._by_current(done, "cumulants")
        self.errors = self._by_current(done, "errors")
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
        size = " x ".join(map(str, self._sizes.values())) if self._sizes else len(self)
        return f"Sweep({size} points, order {self._order}, {len(self.failures)} failed)"

    @property
    def _symbol(self) -> str:
        return "f" if self.kind == "factorial" else "c"

    def _parameters(self) -> Columns:
        return parameters(list(self.values))

    def _axes(self) -> Columns | None:
        values = list(self.values)
        return grid_axes(values, self._sizes) if self._sizes else inferred_axes(values)

    @overload
    def reshaped(self, what: Literal["cumulants", "errors"] = ...) -> Table: ...
    @overload
    def reshaped(self, what: Literal["expect"]) -> dict[Any, Array]: ...
    def reshaped(self, what: str = "cumulants") -> Any:
        """Return the results of a sweep over a `grid`, with an index for each of its axes.

        Parameters
        ----------
        what : {"cumulants", "errors", "expect"}
            The attribute to reshape.

        Returns
        -------
        numpy.ndarray, or a dict of them for named currents and for observables
            Cumulants and errors are indexed ``[axis, ..., order]``.

        Examples
        --------
        >>> from qutip import fcs
        >>> points = fcs.grid(drive=[0.1, 0.2, 0.3], g=[1.0, 2.0])
        >>> def build(point):
        ...     return fcs.gallery.jaynes_cummings(15, **point)
        >>> fcs.sweep(build, points, order=4, progress_bar=False).reshaped("errors").shape
        (3, 2, 4)
        """
        if not isinstance(what, str) or what not in ("cumulants", "errors", "expect"):
            raise ModelError(f'`what` must be "cumulants", "errors" or "expect", got {what!r}.')
        if (axes := self._axes()) is None:
            raise ModelError(
                f"The values of this sweep are not a grid, so `.{what}` has one index for the "
                "points. For an index for each parameter, sweep over `grid(a=[...], b=[...])`."
            )
        arrays, shape = getattr(self, what), [len(values) for values in axes.values()]
        found = {k: np.reshape(a, (*shape, *a.shape[1:])) for k, a in _named(arrays).items()}
        return found if isinstance(arrays, dict) else found[None]

    def to_xarray(self) -> "xarray.Dataset":
        """Return the results with labelled axes, ready for ``to_netcdf``. It needs xarray.

        Returns
        -------
        xarray.Dataset
            It has ``cumulants``, ``errors``, ``failures`` (empty where there was none) and the
            observables; a complex one is split into ``name_real`` and ``name_imag``. The
            dimensions are the axes of the grid (or ``value``, or ``point``), ``current`` for named
            currents, and ``order``, from 1. A name that is already taken gets ``_`` appended.

        Examples
        --------
        >>> from qutip import fcs
        >>> data = fcs.sweep(fcs.gallery.linear_engine, [2, 3], progress_bar=False).to_xarray()
        >>> round(float(data["cumulants"].sel(value=3, order=1)), 4)
        -0.0504
        """
        failures = [self.failures.get(k, "") for k in range(len(self))]
        arrays = _named(self.cumulants), _named(self.errors), self.expect
        data = dataset(self._axes(), self._parameters(), *arrays, failures)
        return data.assign_attrs(kind=self.kind)

    def to_pandas(self) -> "pandas.DataFrame":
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
        for name, array in _named(self.cumulants).items():
            lead, errors = "" if name is None else f"{name} ", _named(self.errors)[name]
            for n in range(self._order):
                label = f"{lead}{self._symbol}{n + 1}"
                columns += [(label, array[:, n]), (f"{label} error", errors[:, n])]
        columns += [(name, list(array)) for name, array in self.expect.items()]
        columns.append(("failure", [self.failures.get(k) for k in range(len(self))]))
        return pandas.concat([pandas.Series(data, name=name) for name, data in columns], axis=1)

    def plot(
        self, x: str | int | None = None, *, axes: "Axes | Sequence[Axes] | Array | None" = None
    ) -> "tuple[Figure, Sequence[Axes]]":
        """Plot each cumulant in a panel of its own, as curves or as a map. It needs matplotlib.

        A `grid` of two axes gives a row of colour maps for each current, with the first axis
        horizontal. With more axes, the two longest are drawn, in a row for each slice.

        Parameters
        ----------
        x : key or int, optional
            Draw curves, with this part of a dict or tuple on the horizontal axis. For values that
            are not from `grid`, the default is the part that takes the most values.
        axes : list of matplotlib.axes.Axes, optional
            One for each order, and for maps in each row. The default makes a new figure.

        Returns
        -------
        figure, axes
            The axes are a flat array, row after row.

        Examples
        --------
        >>> from qutip import fcs
        >>> figure, axes = fcs.sweep(fcs.gallery.linear_engine, [2, 3], progress_bar=False).plot()
        >>> len(axes)
        2
        """
        sizes = self._sizes or {}
        if x is None and len(sizes) > 1:
            grid = grid_axes(list(self.values), sizes)
            cumulants, errors = _named(self.reshaped()), _named(self.reshaped("errors"))
            return plot_maps(grid, cumulants, errors, self._symbol, axes)
        if isinstance(x, str) and x in sizes:
            grid = grid_axes(list(self.values), sizes)
            return plot_grid_curves(grid, x, _named(self.reshaped()), self._symbol, axes)
        return plot_curves(self._parameters(), x, _named(self.cumulants), self._symbol, axes)
