"""The result of `joint_distribution`, and its plot."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from qutip_fcs._inputs.options import real_list
from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import ModelError

from .distribution import Distribution, visible
from .plotting import panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class JointDistribution:
    """The probability of each combination of several counts, from the first time on.

    Attributes
    ----------
    times : numpy.ndarray
    counts : tuple of numpy.ndarray
        The values of each current's count, as in `Distribution`.
    probabilities : numpy.ndarray
        Indexed ``[time, n1, n2, ...]``, by position in `counts`.
    error : float
        The estimated absolute error of a probability. Smaller ones are noise.
    stats : dict
    names : tuple
        The keys of the currents, or their positions in a list.
    continuous : tuple of bool
        Which are homodyne currents. Their probabilities are a density times the step of `counts`.

    Examples
    --------
    >>> import qutip
    >>> a = qutip.destroy(2)
    >>> ports, photon = [0.8**0.5 * a, 0.2**0.5 * a], qutip.basis(2, 1)
    >>> result = qutip.fcs.joint_distribution(0 * a, photon, [0, 30], ports, currents=ports)
    >>> result.probabilities[-1, :2, :2].round(6).tolist()
    [[0.0, 0.2], [0.8, 0.0]]
    """

    times: Array
    counts: tuple[Array, ...]
    probabilities: Array
    error: float
    stats: dict[str, Any]
    names: tuple[Any, ...]
    continuous: tuple[bool, ...]

    def __repr__(self) -> str:
        ranges = " by ".join(f"{counts[0]:g} to {counts[-1]:g}" for counts in self.counts)
        span = f"{len(self.times)} times up to {self.times[-1]:g}"
        return f"JointDistribution({span}, counts {ranges})"

    def _position(self, current: Any) -> int:
        if current not in self.names:
            raise ModelError(f"`current` must be one of {list(self.names)}, got {current!r}.")
        return self.names.index(current)

    def marginal(self, current: Any) -> Distribution:
        """Return the distribution of one of the currents.

        Parameters
        ----------
        current : key or int
            One of `names`.

        Returns
        -------
        Distribution

        Examples
        --------
        >>> import qutip
        >>> a = qutip.destroy(2)
        >>> ports, photon = [0.8**0.5 * a, 0.2**0.5 * a], qutip.basis(2, 1)
        >>> result = qutip.fcs.joint_distribution(0 * a, photon, [0, 30], ports, currents=ports)
        >>> result.marginal(0).probabilities[-1, :2].round(6).tolist()
        [0.2, 0.8]
        """
        kept = self._position(current)
        others = tuple(k + 1 for k in range(len(self.counts)) if k != kept)
        summed = self.probabilities.sum(axis=others)
        return Distribution(
            self.times, self.counts[kept], summed, self.error, self.stats, self.continuous[kept]
        )

    def plot(
        self, time: float | None = None, *, axes: "Axes | None" = None
    ) -> "tuple[Figure, Axes]":
        """Draw a map of the first two currents, summed over any others. It needs matplotlib.

        Parameters
        ----------
        time : float, optional
            The nearest computed time is drawn. The default is the last.
        axes : matplotlib.axes.Axes, optional
            The default makes a new figure.

        Returns
        -------
        figure, axes

        Examples
        --------
        >>> import qutip
        >>> a = qutip.destroy(2)
        >>> ports, photon = [0.8**0.5 * a, 0.2**0.5 * a], qutip.basis(2, 1)
        >>> result = qutip.fcs.joint_distribution(0 * a, photon, [0, 30], ports, currents=ports)
        >>> result.plot()[1].get_xlabel()
        'count 0'
        """
        wanted = self.times[-1:] if time is None else real_list(time, "time")
        if len(wanted) != 1:
            raise ModelError(f"`time` must be one time, got {len(wanted)}.")
        if len(self.counts) == 1:
            return self.marginal(self.names[0]).plot(wanted, axes=axes)
        row = int(abs(self.times - wanted).argmin())
        table = self.probabilities[row].sum(axis=tuple(range(2, len(self.counts))))
        across, up = visible(table.T), visible(table)
        figure, (panel,) = panels(1, axes)
        edges = (
            np.append(counts[shown], counts[shown][-1] + step) - step / 2
            for counts, shown in zip(self.counts, (across, up), strict=False)
            for step in [counts[1] - counts[0]]
        )
        image = panel.pcolormesh(*edges, table[across, up].T, vmin=0)
        figure.colorbar(image, ax=panel, label=f"probability at $t$ = {self.times[row]:.4g}")
        for axis, name, counts in zip("xy", self.names, self.counts, strict=False):
            panel.set(**{f"{axis}label": f"count {name}"})
            panel.locator_params(axis=axis, integer=counts.dtype.kind == "i")
        return figure, panel
