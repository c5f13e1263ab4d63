"""The curves of a sweep."""

from numbers import Real
from typing import Any

import numpy as np

from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import ModelError

from .plotting import panels
from .sweep_values import Columns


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
