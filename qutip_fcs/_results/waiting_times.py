"""The result of `FCSSolver.waiting_times`."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qutip_fcs._support.arrays import Array


@dataclass(frozen=True, eq=False)
class WaitingTimes:
    """The distribution of the time between counted jumps.

    Attributes
    ----------
    times, density : numpy.ndarray
        The times that were asked for, and the probability density at each.
    mean, variance : float
        Of the whole distribution, whatever the times.
    error : numpy.ndarray
        The estimated absolute error of the density at each time.
    mean_error, variance_error : float
        The same for the mean and the variance. All errors are NaN in a result that was saved
        without them.

    Examples
    --------
    >>> from qutip import fcs
    >>> dot = fcs.gallery.quantum_dot()
    >>> round(fcs.FCSSolver(dot).waiting_times(dot.current).variance, 6)
    104.0
    """

    times: Array = field(repr=False)
    density: Array = field(repr=False)
    mean: float
    variance: float
    error: Array = field(default_factory=lambda: np.array(math.nan), repr=False)
    mean_error: float = field(default=math.nan, repr=False)
    variance_error: float = field(default=math.nan, repr=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"error": np.full(np.shape(state["density"]), math.nan)} | state)
