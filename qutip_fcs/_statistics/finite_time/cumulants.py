"""Cumulants of the number of counts up to a finite time."""

from itertools import count

import numpy as np

from qutip_fcs._linalg.propagation.dynamics import Control, Dynamics
from qutip_fcs._linalg.propagation.propagate import Accuracy, cumulant_path
from qutip_fcs._linalg.propagation.tilt import Series
from qutip_fcs._statistics.positivity import warn_if_negative
from qutip_fcs._statistics.tolerance import Estimated, attainable
from qutip_fcs._support.arrays import Array

from .convergence import natural_sizes, repeat_until_converged

# Each run fills this share of what is left of the progress bar.
_BAR_SHARE = 0.6


def transient_cumulants(
    dynamics: Dynamics, state: Array, times: Array, order: int, control: Control
) -> Estimated:
    """Return the cumulants and their errors, as [time, order]."""
    # The noise gives the scale of a mean that cancels.
    series, runs = Series(dynamics, max(order, 2), duration=float(np.ptp(times))), count()
    states = np.zeros((series.order, len(state)))
    states[0] = state

    def run(accuracy: Accuracy) -> Array:
        left = (1 - _BAR_SHARE) ** next(runs)

        def progress(stage: str, share: float) -> None:
            control.progress(stage, 1 - left * (1 - _BAR_SHARE * share))

        shown = control._replace(progress=progress)
        return cumulant_path(series, states, times, accuracy, shown).values

    rtol = attainable(control.rtol, dynamics.uncertainty)
    values, errors = repeat_until_converged(run, natural_sizes, rtol, "cumulants")
    control.progress("Cumulants", 1.0)
    units = series.unit ** np.arange(1, order + 1)
    values, errors = values[:, :order] * units, errors[:, :order] * units
    warn_if_negative("The variance of the count", values[:, 1:2], errors[:, 1:2])
    return Estimated(values, errors)
