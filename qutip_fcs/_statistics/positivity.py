"""The warning for a variance that is negative, which no physical process has."""

import numpy as np

from qutip_fcs._support.arrays import EPS, Array
from qutip_fcs._support.errors import ModelWarning, warn

NOT_POSITIVE = (
    "The model is not completely positive (a Redfield equation, or a hierarchy with too few "
    "exponents or tiers), or a counted jump is not one of its own. Use a Lindblad form, such as "
    'the "unified" approximation, and count its jumps; or enlarge the hierarchy.'
)
# The relative error allowed for the scaling of a matrix, and for `eigvalsh`: a few roundings.
_EIGENVALUE_ROUNDING = 8 * EPS


def warn_if_negative(what: str, values: Array | float, errors: Array | float) -> None:
    """Warn if any of the variances is below zero by more than its error."""
    negative = values < -errors
    if negative is not False and np.any(negative):
        k = np.where(negative, values, 0.0).argmin()
        warn(
            f"{what} is negative, {np.ravel(values)[k]:.3g} ± {np.ravel(errors)[k]:.1g}, so the "
            f"result is not physical. {NOT_POSITIVE}",
            ModelWarning,
        )


def warn_if_indefinite(what: str, values: Array, errors: Array) -> None:
    """Do the same for every combination of currents, given Hermitian matrices [i, j, ...]."""
    index = np.arange(len(values))
    variances, variance_errors = values[index, index].real, errors[index, index]
    if len(values) == 1 or (variances < -variance_errors).any():
        warn_if_negative(what, variances, variance_errors)
        return
    # Each current is taken in its own unit, so that a small one is not lost beside a large one.
    units = np.sqrt(abs(variances) + variance_errors)
    units[units == 0] = 1.0
    matrices, entry_errors = ((x / units / units[:, None]).T for x in (values, errors))
    # By Weyl's inequality, no eigenvalue moves by more than the norm of the error.
    bound = np.linalg.norm(entry_errors + _EIGENVALUE_ROUNDING * abs(matrices), axis=(-2, -1))
    least = np.linalg.eigvalsh(matrices)[..., 0]
    warn_if_negative(f"{what} of a combination of the normalised currents", least, bound)
