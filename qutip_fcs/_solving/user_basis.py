"""Keeps a state accurate in the user's basis, whose units can magnify an entry's error."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from qutip_fcs._linalg.precision.wide import narrow
from qutip_fcs._linalg.solvers.entrywise import safe_norm
from qutip_fcs._linalg.steady_state.drazin import Drazin
from qutip_fcs._models.protocol import Model
from qutip_fcs._models.sector.layout import Layout
from qutip_fcs._statistics.stationary.detection import StateEstimate, refined_state
from qutip_fcs._statistics.tolerance import warn_past_rtol
from qutip_fcs._support.arrays import Array

# A solver's steady state is this many times more accurate than `rtol`, in its own norm.
_SPARE_ACCURACY = 100
_UNITS = (
    "The unknowns of `A` have very different weights. Multiply each by its entry of `trace`, or by "
    "another factor that makes it a probability."
)


def accurate_state(model: Model, layout: Layout, drazin: Drazin, state: Array) -> Array:
    """Return the steady state, refined entry by entry if the user's units need that."""
    units = model.entry_errors(1.0)
    if not isinstance(units, np.ndarray):
        return state
    # The entries that are in doubt must not set the size that they are judged by.
    length = safe_norm(state)
    certain = abs(model.flatten(layout.unpack(state))) - units * drazin.settings.rtol * length
    if units.max() * length <= _SPARE_ACCURACY * certain.max():
        return state

    largest_unit = float(abs(model.write_state(sp.diags_array(units))).max())

    def error_and_size(found: StateEstimate) -> tuple[float, float]:
        vectors = found.error_sample, narrow(found.vector)
        error, size = (safe_norm(abs(model.write_state(layout.unpack(x)))) for x in vectors)
        return error + largest_unit * found.error_bound, size

    def accurate(found: StateEstimate) -> bool:
        error, size = error_and_size(found)
        return _SPARE_ACCURACY * error <= drazin.settings.rtol * size

    found = refined_state(drazin, drazin.generator, accurate)
    error, size = map(np.array, error_and_size(found))
    warn_past_rtol("The steady state", None, error, size, drazin.settings.rtol, _UNITS)
    return narrow(found.vector)


def warn_of_units(model: Model, result: Any, errors: Array | float, drazin: Drazin) -> None:
    """Warn if the user's units make the error of an entry of the Drazin inverse exceed them all."""
    if isinstance(errors, np.ndarray):
        size = (abs(model.flatten(result)) - errors).max()
        if 0 < size < errors.max():
            rtol = drazin.settings.rtol
            warn_past_rtol("The Drazin inverse", None, errors.max(), size, rtol, _UNITS)
