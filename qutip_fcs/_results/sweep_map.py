"""The colour maps of a sweep over a grid."""

from itertools import product
from typing import Any, NamedTuple

import numpy as np

from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import ModelError
from qutip_fcs._support.optional import optional_import

from .plotting import best_scale, panels
from .sweep_values import Columns, coordinate, short_labels

# With more than two axes there is a row of maps for each slice. More would not be readable.
_MOST_SLICES = 12
# More labels than this would overlap on an axis that is not numeric.
_MOST_TICKS = 12
# The width and height of a map with its colour bar, in inches.
_MAP_SIZE = 4.2, 3.2
# For points that are NaN. It is in neither colour map, whereas white would read as zero.
_MISSING_COLOUR = "0.6"


class _Cells(NamedTuple):
    """How one axis of the grid is drawn."""

    #: The index of the value that each cell shows, from left to right.
    indices: Array
    edges: Array
    #: A matplotlib scale.
    scale: Any
    #: The label of each cell, if the cells are not placed by their values.
    names: list[str] | None


def _cells(values: list[Any]) -> _Cells:
    """Give each distinct number a cell that ends halfway to the next; others get equal cells."""
    points, indices = np.unique(coordinate(values), return_index=True)
    if points.dtype.kind not in "iuf" or len(points) == 1 or not np.isfinite(points).all():
        count = len(values)
        return _Cells(np.arange(count), np.arange(count + 1) - 0.5, "linear", short_labels(values))
    points = points.astype(float)
    scale = best_scale(points)
    centres = scale.get_transform().transform(points)
    # Mirrored at both ends, so that the outer cells are centred on their points.
    centres = np.pad(centres, 1, "reflect", reflect_type="odd")
    edges = scale.get_transform().inverted().transform((centres[1:] + centres[:-1]) / 2)
    return _Cells(indices, edges, scale, None)


def _draw(panel: Any, x: _Cells, y: _Cells, values: Array, errors: Array, label: str) -> None:
    """Draw one map, of values indexed ``[x, y]``."""
    matplotlib = optional_import("matplotlib", "`plot`")
    # A current that vanishes may come out with either sign, which is no change of direction.
    signed = (values > errors).any() and (values < -errors).any()
    colours = matplotlib.colormaps["RdBu_r" if signed else "viridis"]
    mesh = panel.pcolormesh(
        x.edges,
        y.edges,
        values[np.ix_(x.indices, y.indices)].T,
        cmap=colours.with_extremes(bad=_MISSING_COLOUR),
        norm=matplotlib.colors.CenteredNorm() if signed else None,
    )
    panel.set(xscale=x.scale, yscale=y.scale, xlim=x.edges[[0, -1]], ylim=y.edges[[0, -1]])
    for axis, cells in ((panel.xaxis, x), (panel.yaxis, y)):
        if cells.names is not None:
            step = -(-len(cells.names) // _MOST_TICKS)
            axis.set_ticks(cells.indices[::step], cells.names[::step])
    panel.figure.colorbar(mesh, ax=panel, label=label)


def plot_maps(
    grid: Columns, cumulants: dict[Any, Array], errors: dict[Any, Array], symbol: str, axes: Any
) -> tuple[Any, Any]:
    """Draw the two longest axes of arrays ``[axis, ..., order]``, for each slice of the others."""
    longest = sorted(grid, key=lambda name: -len(grid[name]))[:2]
    x, y = (name for name in grid if name in longest)
    others = [name for name in grid if name not in longest]
    slices = list(product(*(range(len(grid[name])) for name in others)))
    if axes is None and len(slices) > _MOST_SLICES:
        raise ModelError(
            f"The grid has {len(slices)} slices along {others}, too many to draw a map of each. "
            "Choose some from `.reshaped()` or `.to_xarray()`, or draw curves with `plot(x=...)`."
        )
    order = next(iter(cumulants.values())).shape[-1]
    rows = list(product(cumulants, slices))
    if axes is None:
        pyplot = optional_import("matplotlib.pyplot", "`plot`")
        size = np.multiply(_MAP_SIZE, (order, len(rows)))
        axes = pyplot.subplots(len(rows), order, figsize=size, layout="constrained")[1]
    figure, axes = panels(len(rows) * order, axes)
    cells = _cells(grid[x]), _cells(grid[y])
    for panel, ((current, position), n) in zip(axes, product(rows, range(order)), strict=True):
        fixed = dict(zip(others, position, strict=True))
        index: Any = (*(fixed.get(name, slice(None)) for name in grid), n)
        label = f"${symbol}_{{{n + 1}}}$"
        _draw(panel, *cells, cumulants[current][index], errors[current][index], label)
        title = [] if current is None else [str(current)]
        title += [f"{name} = {short_labels(grid[name])[k]}" for name, k in fixed.items()]
        panel.set(xlabel=x, ylabel=y, title=", ".join(title))
    return figure, axes
