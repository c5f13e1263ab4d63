"""What the plots share. matplotlib is optional, and imported only here."""

from typing import Any

import numpy as np

from qutip_fcs._support.errors import ModelError
from qutip_fcs._support.optional import optional_import


def panels(count: int, axes: Any) -> tuple[Any, Any]:
    if axes is None:
        pyplot = optional_import("matplotlib.pyplot", "`plot`")
        size = (6, 1.2 + 2 * count)
        axes = pyplot.subplots(count, sharex=True, figsize=size, layout="constrained")[1]
    axes = np.ravel(axes)
    if len(axes) != count:
        raise ModelError(f"`axes` must hold {count} axes, got {len(axes)}.")
    return axes[0].figure, axes
