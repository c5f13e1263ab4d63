"""What the plots share. matplotlib is optional, so it is imported only when a plot is drawn."""

from typing import Any

import numpy as np

from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import ModelError
from qutip_fcs._support.optional import optional_import

# In inches: the width of a figure, the height of a panel, and that of the labels around them.
_WIDTH, _PANEL_HEIGHT, _MARGIN = 6, 2, 1.2

# An axis gets a logarithmic scale if that makes its narrowest cell this many times wider. The
# symmetric one, for an axis with zero or negative values, is harder to read and must gain more.
# Both were chosen by trial: a decade in even ratios passes, a locally refined axis does not.
_LOG_GAIN, _SYMLOG_GAIN = 3.0, 30.0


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


def best_scale(points: Array) -> Any:
    """Return the scale on which these ascending points are most evenly spread."""
    scales = optional_import("matplotlib.scale", "`plot`")
    linear = scales.LinearScale(None)
    if points[0] > 0:
        other, gain = scales.LogScale(None), _LOG_GAIN
    else:
        smallest = abs(points[points != 0]).min()
        other, gain = scales.SymmetricalLogScale(None, linthresh=smallest), _SYMLOG_GAIN

    def narrowest(scale: Any) -> float:
        positions = scale.get_transform().transform(points)
        return float(np.diff(positions).min() / np.ptp(positions))

    return other if narrowest(other) > gain * narrowest(linear) else linear
