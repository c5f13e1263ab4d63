"""Long-time cumulants per unit time, under a drive that repeats after the span of its schedule."""

import numpy as np

from qutip_fcs._linalg.propagation.dynamics import Control, Dynamics
from qutip_fcs._linalg.propagation.tilt import Series
from qutip_fcs._statistics.finite_time.convergence import natural_sizes
from qutip_fcs._statistics.positivity import warn_if_negative
from qutip_fcs._statistics.tolerance import attainable, warn_past_rtol
from qutip_fcs._support.errors import ConvergenceError, ModelError

from .collocation import STAGES, collocated
from .outcome import Periodic

_MOST_ENTRIES = 1e8


def floquet_cumulants(dynamics: Dynamics, order: int, kind: str, control: Control) -> Periodic:
    """Return the cumulants of the one current of `dynamics`."""
    if kind == "factorial" and any(detector.power for detector in dynamics.detectors):
        raise ModelError(
            '`current` must count jumps for kind="factorial", got a homodyne current, which has no '
            "discrete events. Count the collapse operator itself."
        )
    # The noise gives the scale of a mean that cancels.
    series = Series(dynamics, max(order, 2), kind)
    rtol = attainable(control.rtol, dynamics.uncertainty)
    found = collocated(series, rtol, int(_MOST_ENTRIES / (STAGES * dynamics.size) ** 2))
    if found is None:
        raise ConvergenceError("The model is too large for collocation.")
    control.progress("Periods", 1.0)
    start, end = dynamics.schedule.span
    orders = np.arange(1, order + 1)
    values, errors, sizes = (
        x[:order] * series.unit**orders / (end - start)
        for x in (found.values, found.errors, natural_sizes(found.values))
    )
    warn_past_rtol("Cumulant {}", orders, errors, sizes, rtol, "Move to a rotating frame.")
    if order > 1:
        noise = slice(0 if kind == "factorial" else 1, 2)
        warn_if_negative("The noise c2", values[noise].sum(), errors[noise].sum())
    return found._replace(values=values, errors=errors)
