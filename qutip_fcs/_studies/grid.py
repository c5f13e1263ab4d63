"""Every combination of several parameters, as the values of a sweep."""

from collections.abc import Iterable, KeysView, Mapping, Sequence, Set
from copy import deepcopy
from itertools import product
from typing import Any, overload

import numpy as np

from qutip_fcs._inputs.matrices import describe
from qutip_fcs._support.errors import ModelError

# A printed grid shows an axis in full up to this length, and otherwise its ends.
_MOST_PRINTED = 4


def copied(point: Mapping[str, Any]) -> dict[str, Any]:
    """Return a point that can be changed, its arrays too, without changing any other."""
    return {
        name: deepcopy(value) if isinstance(value, list | dict | np.ndarray) else value
        for name, value in point.items()
    }


class Grid(Sequence[dict[str, Any]]):
    """The points of a `grid`, in row-major order. Each look-up makes a new dict."""

    def __init__(self, axes: Mapping[str, list[Any]]) -> None:
        self._axes = axes
        self._points = list(product(*axes.values()))

    @property
    def sizes(self) -> dict[str, int]:
        """The length of each axis."""
        return {name: len(values) for name, values in self._axes.items()}

    def __len__(self) -> int:
        return len(self._points)

    @overload
    def __getitem__(self, index: int) -> dict[str, Any]: ...
    @overload
    def __getitem__(self, index: slice) -> list[dict[str, Any]]: ...
    def __getitem__(self, index: int | slice) -> dict[str, Any] | list[dict[str, Any]]:
        if isinstance(index, slice):
            return [self[k] for k in range(len(self))[index]]
        return copied(dict(zip(self._axes, self._points[index], strict=True)))

    def __repr__(self) -> str:
        def shown(values: list[Any]) -> str:
            if len(values) <= _MOST_PRINTED:
                return ", ".join(map(describe, values))
            return f"{describe(values[0])}, ..., {describe(values[-1])}"

        axes = ", ".join(f"{name}=[{shown(values)}]" for name, values in self._axes.items())
        return f"<grid of {' x '.join(map(str, self.sizes.values()))} points: {axes}>"


def serpentine(shape: Iterable[int]) -> list[int]:
    """Order the row-major indices of an array so that each is a neighbour of the one before.

    Every second row is taken backwards, and likewise every second plane (boustrophedon order).
    """
    path = [0]
    for length in shape:
        along = range(length)
        path = [row * length + k for n, row in enumerate(path) for k in along[:: (-1) ** n]]
    return path


def _read_axis(name: str, values: Any) -> list[Any]:
    if isinstance(values, Mapping | Set) and not isinstance(values, KeysView):
        raise ModelError(
            f"The axis `{name}` must be a list, in the order that you want, got "
            f"{describe(values)}. Pass `{name}=sorted(...)` or `{name}=list(...)`."
        )
    single = isinstance(values, str | bytes) or getattr(values, "ndim", None) == 0
    if single or not isinstance(values, Iterable):
        raise ModelError(
            f"The axis `{name}` must be a list of values, got {describe(values)}. To keep it "
            "fixed, put that one value in a list."
        )
    # An xarray or pandas object would otherwise yield its own kind of scalar.
    items = list(np.array(values) if hasattr(values, "__array__") else values)
    if not items:
        raise ModelError(f"The axis `{name}` is empty. Give it at least one value.")
    return [item.item() if isinstance(item, np.generic) else item for item in items]


def grid(**axes: Iterable[Any]) -> Sequence[dict[str, Any]]:
    """Every combination of the values of some parameters, as `values` for `sweep`.

    The result of such a sweep has `Sweep.reshaped`, and `Sweep.plot` draws it as a colour map.
    The points are computed back and forth along the last axis, so that each can reuse the work of
    a neighbour. Put first an axis that changes the model much, such as a cutoff.

    Parameters
    ----------
    **axes : list, array or other iterable
        The values of each parameter, under its name. They need not be numbers.

    Returns
    -------
    sequence of dict
        The points, with the last axis changing fastest.

    Examples
    --------
    >>> from qutip import fcs
    >>> points = fcs.grid(drive=[0.1, 0.2, 0.3], g=[1.0, 2.0])
    >>> len(points), points[1]
    (6, {'drive': 0.1, 'g': 2.0})
    >>> def build(point):
    ...     return fcs.gallery.jaynes_cummings(15, **point)
    >>> fcs.sweep(build, points, progress_bar=False).reshaped().shape
    (3, 2, 2)
    """
    if not axes:
        raise ModelError("`grid` needs at least one axis, as in `grid(drive=[0.1, 0.2])`.")
    return Grid({name: _read_axis(name, values) for name, values in axes.items()})
