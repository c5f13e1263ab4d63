"""The result of `distribution`, and its plot."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from qutip_fcs._inputs.options import real_list
from qutip_fcs._inputs.types import Reals
from qutip_fcs._support.arrays import Array

from .plotting import panels

# A plot leaves out the tails below this share of the highest bar, which could not be seen.
_VISIBLE = 1e-4

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Distribution:
    """The probability of each value of the count N(t), from the first time on.

    Attributes
    ----------
    times : numpy.ndarray
    counts : numpy.ndarray
        The values of the count, evenly spaced, in the units of the weights. For a homodyne current
        they are samples of a continuum, close enough to resolve every time.
    probabilities : numpy.ndarray
        Indexed ``[time, count]``. For a homodyne current they are the density at `counts` times
        their step, so they sum to 1 too. At the first time the count is 0.
    error : float
        The estimated absolute error of a probability. Smaller ones are noise.
    stats : dict
    continuous : bool
        Whether it is a homodyne current.

    Examples
    --------
    >>> import qutip
    >>> a = qutip.destroy(3)
    >>> result = qutip.fcs.distribution(0 * a, qutip.basis(3, 2), [0, 1], [a], current=a)
    >>> result.probabilities[-1, :3].round(4).tolist()
    [0.1353, 0.4651, 0.3996]
    """

    times: Array
    counts: Array
    probabilities: Array
    error: float
    stats: dict[str, Any]
    continuous: bool = False

    @property
    def density(self) -> Array:
        """`probabilities` over the step of `counts`. Its error is `error` over that step."""
        step = (self.counts[-1] - self.counts[0]) / (len(self.counts) - 1)
        return np.asarray(self.probabilities / step)

    def __repr__(self) -> str:
        span = f"{len(self.times)} times up to {self.times[-1]:g}"
        return f"Distribution({span}, counts {self.counts[0]:g} to {self.counts[-1]:g})"

    def plot(
        self, times: Reals | None = None, *, axes: "Axes | None" = None
    ) -> "tuple[Figure, Axes]":
        """Plot the distribution. It needs matplotlib.

        Parameters
        ----------
        times : list of float, optional
            The nearest computed time is drawn for each. The default is the last.
        axes : matplotlib.axes.Axes, optional
            The default makes a new figure.

        Returns
        -------
        figure, axes

        Examples
        --------
        >>> import qutip
        >>> a = qutip.destroy(3)
        >>> result = qutip.fcs.distribution(0 * a, qutip.basis(3, 2), [0, 1], [a], current=a)
        >>> result.plot()[1].get_xlabel()
        'count $n$'
        """
        wanted = self.times[-1:] if times is None else real_list(times, "times")
        rows = [int(abs(self.times - time).argmin()) for time in wanted]
        if self.continuous:
            return _plot_density(self.times[rows], self.counts, self.density[rows], axes)
        return _plot(self.times[rows], self.counts, self.probabilities[rows], axes)


def visible(rows: Array) -> slice:
    """Return the columns outside of which nothing could be seen."""
    seen = np.flatnonzero(rows.max(axis=0) > _VISIBLE * rows.max())
    return slice(seen[0], seen[-1] + 1)


def _plot_density(times: Array, counts: Array, rows: Array, axes: Any) -> tuple[Any, Any]:
    figure, (panel,) = panels(1, axes)
    shown = visible(rows)
    for time, row in zip(times, rows, strict=True):
        panel.plot(counts[shown], row[shown], label=f"$t$ = {time:.4g}")
    panel.set(xlabel="integrated current $y$", ylabel="$p(y, t)$")
    panel.legend()
    return figure, panel


def _plot(times: Array, counts: Array, rows: Array, axes: Any) -> tuple[Any, Any]:
    figure, (panel,) = panels(1, axes)
    shown = visible(rows)
    step = float(counts[1] - counts[0])
    for time, row in zip(times, rows, strict=True):
        style = {"width": 0.9 * step, "alpha": 1.0 if len(times) == 1 else 0.6}
        panel.bar(counts[shown], row[shown], label=f"$t$ = {time:.4g}", **style)
    panel.set(xlabel="count $n$", ylabel="$P(n, t)$")
    panel.locator_params(axis="x", integer=counts.dtype.kind == "i")
    panel.legend()
    return figure, panel
