"""The result of `transient_cumulants`."""

from dataclasses import dataclass
from typing import Any

from qutip_fcs._support.arrays import Array


@dataclass(frozen=True, eq=False)
class TransientCumulants:
    """The cumulants of the count N(t), from the first time on. They are not divided by time.

    Attributes
    ----------
    times : numpy.ndarray
    values, error : numpy.ndarray
        Indexed ``[time, order]``; ``[:, 0]`` is the mean. The errors are absolute.
    stats : dict

    Examples
    --------
    >>> import qutip
    >>> a = qutip.destroy(2)
    >>> qutip.fcs.transient_cumulants(0 * a, qutip.basis(2, 1), [0, 1], [a], current=a)
    TransientCumulants(2 times up to 1, final values [0.632121 0.232544])
    """

    times: Array
    values: Array
    error: Array
    stats: dict[str, Any]

    def __repr__(self) -> str:
        final = " ".join(f"{value:.6g}" for value in self.values[-1])
        span = f"{len(self.times)} times up to {self.times[-1]:g}"
        return f"TransientCumulants({span}, final values [{final}])"
