"""Values with their errors, and the warning for those that miss `rtol`."""

from typing import NamedTuple

import numpy as np

from qutip_fcs._support.arrays import EPS, Array
from qutip_fcs._support.errors import AccuracyWarning, warn

#: A value this far below the terms that cancel in it is zero, as far as rounded inputs can say.
#: It is about 1000 roundings, chosen by trial.
RELATIVE_ZERO = 1e-13
#: The effect of rounding is measured by this many random changes, as one can be small by chance.
#: The largest of their effects is multiplied by the safety factor. Both were chosen by trial.
SAMPLES, SAMPLING_SAFETY = 3, 4
#: Any fixed seed would do: it makes the errors reproducible.
SAMPLING_SEED = 2008
#: Up to this many unknowns a run in double precision comes first, as it does not load numba.
DOUBLE_FIRST_UNKNOWNS = 128
# An error up to this many times that of the generator's entries does not warn. Chosen by trial.
_TOLERATED_MAGNIFICATION = 1e3

#: The causes of a missed tolerance that several statistics share.
ROUNDED_INPUT = (
    "It is sensitive to the rounding of the model's entries. In place of a ready-made Liouvillian, "
    "rate matrix or generator, H and `c_ops` avoid that, if none of them is a superoperator."
)
OTHER_STEADY_STATES = "Rounding mixes in the other steady states; restrict the model to one sector."


class Estimated(NamedTuple):
    """Values, and their estimated absolute errors in an array of the same shape."""

    values: Array
    errors: Array


def attainable(rtol: float, uncertainty: float) -> float:
    """Return the relative error that needs no warning, given that of the generator's entries.

    A Liouvillian that is good to seven digits, like that of PIQS, cannot give eight.
    """
    return max(rtol, _TOLERATED_MAGNIFICATION * uncertainty) if uncertainty > EPS else rtol


def warn_past_rtol(
    what: str, points: Array | None, errors: Array, sizes: Array, rtol: float, cause: str
) -> None:
    """Warn once if any error is above `rtol` times its size, naming the worst point.

    `what` has a ``{}`` for the point, which runs along the last axis. `cause` is a sentence.
    """
    missed = ~(errors <= rtol * sizes)
    if not missed.any():
        return
    with np.errstate(all="ignore"):
        relative = np.where(missed, np.nan_to_num(errors / sizes, nan=np.inf, posinf=np.inf), 0.0)
    worst = np.unravel_index(relative.argmax(), relative.shape)
    name = what if points is None else what.format(f"{points[worst[-1]]:g}")
    others = f" So do {missed.sum() - 1} more values." if missed.sum() > 1 else ""
    warn(
        f"{name} has an error of {errors[worst]:.1e}, or {relative[worst]:.1e} of its size, which "
        f"is above `rtol` = {rtol:g}.{others} {cause}",
        AccuracyWarning,
    )
