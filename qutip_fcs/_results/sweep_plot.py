"""The curves of a sweep."""

from itertools import product
from numbers import Real
from typing import Any

import numpy as np

from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import ModelError
from qutip_fcs._support.optional import optional_import

from .plotting import best_scale, panels
from .sweep_values import Columns, short_labels

# A longer legend would hide the curves.
_MOST_LABELS = 12
# Beyond this the colour map is too pale for a line.
_PALEST = 0.9


def _abscissa(parameters: Columns, x: Any) -> tuple[str, Array]:
    numeric = {k: v for k, v in parameters.items() if all(isinstance(item, Real) for item in v)}
    if x is None and not numeric:
        return "point", np.arange(len(next(iter(parameters.values()))))
    if x is None:
        x = max(numeric, key=lambda name: len(set(numeric[name])))
    name = x if x in numeric else f"value {x}"
    if name not in numeric:
        raise ModelError(f"`x` must name a real parameter, one of {list(numeric)}, got {x!r}.")
    return str(name), np.array(numeric[name], float)


def plot_curves(
    parameters: Columns, x: Any, currents: dict[Any, Array], symbol: str, axes: Any
) -> tuple[Any, Any]:
    """Draw arrays ``[point, order]`` against one parameter, with a panel for each order."""
    label, positions = _abscissa(parameters, x)
    figure, axes = panels(next(iter(currents.values())).shape[1], axes)
    # Where the abscissa starts over, a new curve of a grid begins.
    steps = np.sign(np.diff(positions))
    breaks = 1 + np.flatnonzero(steps != (1 if steps.sum() >= 0 else -1))
    for n, panel in enumerate(axes):
        for name, values in currents.items():
            curve = (np.insert(array, breaks, np.nan) for array in (positions, values[:, n]))
            panel.plot(*curve, ".-", label=None if name is None else str(name))
        panel.set_ylabel(f"${symbol}_{{{n + 1}}}$")
    axes[-1].set_xlabel(label)
    if None not in currents:
        axes[0].legend()
    return figure, axes


def plot_grid_curves(
    grid: Columns, x: str, currents: dict[Any, Array], symbol: str, axes: Any
) -> tuple[Any, Any]:
    """Draw arrays ``[axis, ..., order]`` along the axis `x`, for each value of the others."""
    label, positions = _abscissa(grid, x)
    along, rising = list(grid).index(x), positions.argsort()
    others = {name: short_labels(values) for name, values in grid.items() if name != x}
    fixed = list(product(*([f"{name} = {v}" for v in values] for name, values in others.items())))
    figure, axes = panels(next(iter(currents.values())).shape[-1], axes)
    # The default cycle would repeat its colours.
    shades = optional_import("matplotlib", "`plot`").colormaps["viridis"]
    colours = iter(shades(np.linspace(0, _PALEST, len(fixed) * len(currents))))
    for current, values in currents.items():
        curves = np.moveaxis(values, along, -2).reshape(len(fixed), len(positions), -1)
        for names, curve in zip(fixed, curves, strict=True):
            text = ", ".join([*[str(current)] * (current is not None), *names])
            colour = next(colours)
            for panel, column in zip(axes, curve[rising].T, strict=True):
                panel.plot(positions[rising], column, ".-", color=colour, label=text or None)
    points = np.unique(positions[np.isfinite(positions)])
    for n, panel in enumerate(axes):
        panel.set_ylabel(f"${symbol}_{{{n + 1}}}$")
        panel.set_xscale(best_scale(points) if len(points) > 1 else "linear")
    axes[-1].set_xlabel(label)
    handles, texts = axes[0].get_legend_handles_labels()
    if handles:
        step = -(-len(handles) // _MOST_LABELS)
        axes[0].legend(handles[::step], texts[::step])
    return figure, axes
