"""Long-time cumulants per unit time, under a drive that repeats after the span of its schedule."""

import numpy as np

from qutip_fcs._linalg.propagation.dynamics import Control, Dynamics
from qutip_fcs._linalg.propagation.tilt import Series
from qutip_fcs._statistics.finite_time.convergence import GLOBAL_ERROR, natural_sizes
from qutip_fcs._statistics.positivity import warn_if_negative
from qutip_fcs._statistics.tolerance import attainable, warn_past_rtol
from qutip_fcs._support import memory
from qutip_fcs._support.errors import ModelError, SteadyStateError

from .changes import changes_of
from .collocation import STAGES, collocated
from .outcome import Periodic
from .period_inverse import PeriodInverse
from .shooting import shot

# Collocation comes first while it takes fewer multiplications than this. Where little decays in a
# period it keeps more digits than shooting, which is worth the second number.
_QUICK, _AFFORDABLE = 3e9, 1e11
# It stores at most so many numbers for each of its two rules, and needs these bytes for each.
_MOST_ENTRIES, _BYTES_PER_ENTRY = 5e7, 32.0


def _collocated(series: Series, rtol: float, work: float) -> Periodic | None:
    if series.dynamics.matrix_free:
        return None
    rows = STAGES * series.dynamics.size
    entries = min(work / rows, _MOST_ENTRIES)

    def fits(intervals: int) -> bool:
        needed = intervals * rows**2
        return needed <= entries and memory.fits(_BYTES_PER_ENTRY * needed)

    return collocated(series, rtol, fits)


def _solved(series: Series, rtol: float, control: Control) -> Periodic:
    if found := _collocated(series, rtol, _QUICK):
        return found
    changes = changes_of(series.dynamics, control)
    try:
        inverse = PeriodInverse(changes)
    except SteadyStateError:
        # The errors of the steps may only have hidden a slow decay.
        if found := _collocated(series, rtol, _AFFORDABLE):
            return found
        raise
    if inverse.magnification * changes.tightest * GLOBAL_ERROR > rtol:
        found = _collocated(series, rtol, _AFFORDABLE)
    return found or shot(series, inverse, rtol)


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
    # How many periods it takes is not known, so the bar only shows that it runs.
    found = _solved(
        series, rtol, control._replace(progress=lambda *_: control.progress("Periods", 0.0))
    )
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
