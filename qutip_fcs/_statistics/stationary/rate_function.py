"""The rate function I(j), the maximum over s of s j - θ(s).

This file decides on which side of s = 0 the maximum lies, and handles the cases that need no
search: j at the mean current, and a direction in which the count cannot flow.
"""

import math
from collections.abc import Sequence

import numpy as np

from qutip_fcs._linalg.steady_state.drazin import Drazin
from qutip_fcs._statistics.counters import Counter
from qutip_fcs._statistics.tolerance import Estimated
from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import ModelError

from .legendre import Legendre, Rate
from .theta import RANGE_LIMITS, Theta

# Up to this s times weight, two cumulants give θ well enough for an error bar.
_QUADRATIC = 1e-3
# θ may cancel against s j, so it is computed to this share of `rtol`: to all its digits.
_THETA_SHARE = 1e-8


def _one_sided(theta: Theta, j: float, sign: float, rtol: float) -> Rate:
    """Return the maximum over the fields of one sign."""
    if sign * j < 0 or theta.can_flow(sign):
        return Legendre(theta, j, sign, rtol).run()
    if j:
        return Rate(math.inf, 0.0)
    limit = theta(sign * math.inf)
    zero = max(-limit.value, limit.error) <= limit.negligible
    return Rate(max(-limit.value, 0.0), limit.error, math.inf if zero else abs(limit.value))


def _rate(theta: Theta, j: float, rtol: float) -> Rate:
    offset, (mean_error, noise_error) = j - theta.points[0.0].slope, theta.errors
    if abs(offset) > mean_error:
        return _one_sided(theta, j, math.copysign(1.0, offset), rtol)
    if mean_error * max(theta.weights, default=0.0) < _QUADRATIC * (theta.noise - noise_error):
        return Rate(0.0, 2 * mean_error**2 / (theta.noise - noise_error))
    if not (j or theta.can_flow(1.0) or theta.can_flow(-1.0)):
        return Rate(0.0, 0.0)
    # The mean is a difference that rounding hides, so the maximum may lie on either side.
    rate = max((_one_sided(theta, j, sign, rtol) for sign in (1.0, -1.0)), key=lambda r: sum(r[:2]))
    if j and theta.noise <= noise_error and math.isfinite(rate.value):
        # Rounding hides the noise too. If that is zero, this current may not occur at all.
        return Rate(rate.value, math.inf, rate.value)
    return rate


def rate_function(
    drazin: Drazin, counters: Sequence[Counter], jlist: Array, theta_type: type[Theta] = Theta
) -> Estimated:
    rtol = drazin.settings.rtol
    theta, rates = theta_type(drazin, counters, _THETA_SHARE * rtol), {}
    for j in sorted(jlist.tolist(), key=lambda j: abs(j - theta.points[0.0].slope)):
        try:
            rates[j] = _rate(theta, j, rtol)
        except OverflowError:
            raise ModelError(f"`jlist` must keep {RANGE_LIMITS}, got j = {j:g}.") from None
        drazin.settings.progress("Large deviations", len(rates) / len(jlist))
    table = np.array([rates[j] for j in jlist.tolist()]).reshape(-1, 3)
    values, errors, sizes = table.T.copy()
    theta.warn("I({})", jlist, errors, sizes)
    return Estimated(values, errors)
