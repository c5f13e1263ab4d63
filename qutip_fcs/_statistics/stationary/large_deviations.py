"""The scaled cumulant generating function θ(s) on a list of fields, with its errors."""

from collections.abc import Sequence

import numpy as np

from qutip_fcs._linalg.steady_state.drazin import Drazin
from qutip_fcs._statistics.counters import Counter
from qutip_fcs._statistics.tolerance import Estimated
from qutip_fcs._support.arrays import EPS, Array
from qutip_fcs._support.errors import ModelError

from .theta import RANGE_LIMITS, Theta

# The eigenvalue aims at this share of `rtol`, which leaves room for the rounding of the input.
_TOLERANCE_SHARE = 0.1


def scgf(
    drazin: Drazin, counters: Sequence[Counter], slist: Array, theta_type: type[Theta] = Theta
) -> Estimated:
    theta, points = theta_type(drazin, counters, _TOLERANCE_SHARE * drazin.settings.rtol), {}
    for s in sorted(slist.tolist(), key=abs):
        try:
            points[s] = theta(s)
        except OverflowError:
            raise ModelError(
                f"`slist` must keep {RANGE_LIMITS}, got s = {s:g}. Note that s is in units of one "
                "over the weights."
            ) from None
        drazin.settings.progress("Large deviations", len(points) / len(slist))
    values, errors, negligible = (
        np.array([getattr(points[s], name) for s in slist.tolist()], float)
        for name in ("value", "error", "negligible")
    )
    if theta.homodyne:
        values, errors = values + slist**2 / 2, errors + EPS * slist**2
    sizes = np.where(np.maximum(abs(values), errors) <= negligible, np.inf, abs(values))
    theta.warn("θ({})", slist, errors, sizes)
    return Estimated(values, errors)
