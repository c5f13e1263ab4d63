"""What the plots share. matplotlib is optional, so it is imported only when a plot is drawn."""

from typing import Any

import numpy as np

from qutip_fcs._support.errors import ModelError
from qutip_fcs._support.optional import optional_import

# In inches: the width of a figure, the height of a panel, and that of the labels around them.
_WIDTH, _PANEL_HEIGHT, _MARGIN = 6, 2, 1.2


def panels(count: int, axes: Any) -> tuple[Any, Any]:
    """Return a figure and a flat array of axes: the given ones, or a new column of them."""
    if axes is None:
        pyplot = optional_import("matplotlib.pyplot", "`plot`")
        size = (_WIDTH, _MARGIN + _PANEL_HEIGHT * count)
        axes = pyplot.subplots(count, sharex=True, figsize=size, layout="constrained")[1]
    axes = np.ravel(axes)
    if len(axes) != count:
        raise ModelError(f"`axes` must hold {count} axes, got {len(axes)}.")
    return axes[0].figure, axes
