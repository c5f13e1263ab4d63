"""The tilted equation in NumPy, for the methods that do not run in `explicit_kernels`.

With rho(s, t) the tilted state normalised to trace 1, and K(s, t) the generating function, a series
obeys d rho / dt = L(s) rho - rho dK / dt. Its derivatives at s = 0 stay bounded, so the cumulants
come out directly, and never as small differences of large moments.
"""

import numpy as np

from qutip_fcs._support.arrays import Array

from .tilt import Series


def source(
    series: Series, factors: Array, lanes: Array, images: Array, rates: Array
) -> tuple[Array, Array]:
    """Return what the first n lanes add to the change of the next, and the rate of cumulant n.

    Any leading axes are shared. `factors` are those of the series, `lanes` is [n, unknown], their
    `images` are [detector, n, unknown], and `rates` are those of the n - 1 lower cumulants.
    """
    n, head = lanes.shape[-2], series.dynamics.populations
    binomials = series.binomials[n, :n]
    gain = np.einsum("...dk,...dki->...i", factors[..., n:0:-1] * binomials, images)
    gain -= np.einsum("...k,...ki->...i", binomials[1:] * rates[..., ::-1], lanes[..., 1:, :])
    # This rate keeps the lane's trace as it is, so a stray trace never grows.
    rate = gain[..., :head].sum(axis=-1) / lanes[..., 0, :head].sum(axis=-1)
    return gain - rate[..., None] * lanes[..., 0, :], rate
