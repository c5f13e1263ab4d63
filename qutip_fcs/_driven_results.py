"""The results of finite-time counting."""

from dataclasses import dataclass, field
from typing import Any

from ._options import real_list
from ._plotting import plot_distribution
from ._typing import Array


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


@dataclass(frozen=True, eq=False, repr=False)
class Distribution:
    """The probability of each value of the count N(t), from the first time on.

    Attributes
    ----------
    times : numpy.ndarray
    counts : numpy.ndarray
        The values of the count, evenly spaced, in the units of the weights.
    probabilities : numpy.ndarray
        Indexed ``[time, count]``.
    error : float
        The estimated absolute error of a probability. Smaller ones are noise.
    stats : dict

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

    def __repr__(self) -> str:
        span = f"{len(self.times)} times up to {self.times[-1]:g}"
        return f"Distribution({span}, counts {self.counts[0]:g} to {self.counts[-1]:g})"

    def plot(self, times: Any = None, *, axes: Any = None) -> tuple[Any, Any]:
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
        return plot_distribution(self.times[rows], self.counts, self.probabilities[rows], axes)


@dataclass(frozen=True, eq=False)
class CircuitEvents:
    """How many noise events happen while a circuit runs.

    Attributes
    ----------
    duration : float
        Of the circuit's pulses.
    counts, probabilities : numpy.ndarray
        The number of events, from 0, and the probability of each.
    cumulants, error : numpy.ndarray
        Of that number, with their absolute errors.
    no_event : float
        The probability that none happens.

    Examples
    --------
    >>> import numpy as np, qutip
    >>> from qutip_qip.device import Processor
    >>> processor = Processor(1, t1=2.0)
    >>> processor.add_control(qutip.sigmaz(), label="z")
    >>> processor.set_coeffs({"z": np.ones(1)})
    >>> processor.set_tlist({"z": np.array([0.0, 2.0])})
    >>> round(qutip.fcs.circuit_events(processor, qutip.basis(2, 1)).no_event, 4)
    0.3679
    """

    duration: float
    counts: Array = field(repr=False)
    probabilities: Array = field(repr=False)
    cumulants: Array
    error: Array = field(repr=False)
    no_event: float
